"""Ticklane's engine beside dbsp."""
