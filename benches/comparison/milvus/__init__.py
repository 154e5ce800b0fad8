"""Ticklane and Milvus, through the same client of Milvus's protocol."""
