// Numbers as the console writes them.

export const compact = new Intl.NumberFormat("en", { notation: "compact" }).format;
export const exact = new Intl.NumberFormat("en").format;

/** Such as "1 row" and "1,200 rows". */
export const counted = (count, noun, format = exact) => `${format(count)} ${noun}${count === 1 ? "" : "s"}`;

export const rowsPerSecond = (rate) => `${compact(rate)} rows/s`;

export function duration(ms) {
  if (ms < 1000) return `${Math.round(ms)} ms`;
  if (ms < 100_000) return `${(ms / 1000).toFixed(1)} s`;
  if (ms < 6_000_000) return `${Math.round(ms / 60_000)} min`;
  if (ms < 360_000_000) return `${(ms / 3_600_000).toFixed(1)} h`;
  return `${exact(Math.round(ms / 86_400_000))} days`;
}

export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  const amount = bytes / 1024 ** power;
  return `${amount.toFixed(power > 0 && amount < 10 ? 1 : 0)} ${units[power]}`;
}

/** Unix milliseconds in UTC, as SQL shows times. A watermark can be beyond the range of a `Date`. */
export const instant = (ms) => new Date(ms).toJSON()?.replace(/T(.*)\..*/, " $1") ?? `${exact(ms)} ms`;
