// Rows on what a host pays while it keeps running.
import { closeSync, existsSync, fsyncSync, openSync, readdirSync, readFileSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import {
  countRecords,
  expect,
  expectLines,
  type Figures,
  filledRoot,
  logFiles,
  medians,
  newDirectory,
  rounds,
  scaled,
  withReceiver,
  workload,
} from "./harness.ts";
import { many, report, show } from "./report.ts";

/** More records than the index keeps. */
const FULL_INDEX = 60_000;
/** Ten seconds at 2,000 a second. */
const PACED = scaled(20_000);
/** Linux gives times in /proc in hundredths of a second. */
const TICK_MS = 10;

/**
 * Running totals that take in each child once it has ended, with all its threads and exit listeners. `diskBytes` is
 * what was bound for storage, where a page that changes twice in the cache counts once. `passedBytes` is every write.
 */
function spentByChildren(): Figures {
  const [user, system] = readFileSync("/proc/self/stat", "utf8").split(") ").at(-1).split(" ").slice(13, 15);
  const io = readFileSync("/proc/self/io", "utf8");
  const bytes = (key: string): number => Number(new RegExp(`^${key}: (\\d+)`, "m").exec(io)?.[1]);
  return {
    cpuMs: (Number(user) + Number(system)) * TICK_MS,
    diskBytes: bytes("write_bytes"),
    passedBytes: bytes("wchar"),
  };
}

/** A write to a page that is still dirty from the filling would not be counted. */
function syncFiles(directory: string): void {
  for (const entry of readdirSync(directory, { recursive: true, withFileTypes: true })) {
    if (!entry.isFile()) continue;
    const fd = openSync(join(entry.parentPath, entry.name), "r");
    fsyncSync(fd);
    closeSync(fd);
  }
}

function logBytes(directory: string): number {
  return logFiles(directory).reduce((sum, file) => sum + statSync(file).size, 0);
}

async function steadyRun(side: string): Promise<Figures> {
  const count = PACED;
  const directory = side === "ours" ? await filledRoot(scaled(FULL_INDEX)) : newDirectory();
  syncFiles(directory);
  const [records, bytes] = [countRecords(directory), logBytes(directory)];
  const before = spentByChildren();
  const { stallMs } = await workload("steady", side, count, directory);
  const after = spentByChildren();
  const growth = logBytes(directory) - bytes;
  expectLines(directory, side === "idle" ? 0 : records + count);
  const spent = Object.fromEntries(Object.keys(after).map((key) => [key, after[key] - before[key]]));
  return { ...spent, stallMs, growth };
}

export async function steady(): Promise<void> {
  if (!existsSync("/proc/self/io")) return report("2,000 events/s", "not measured: needs Linux's /proc", "", "");
  const [ours, pino, idle] = await medians(["ours", "pino-sync", "idle"], rounds(3), steadyRun);
  report(
    `CPU at 2,000 events/s (${many(PACED)} events on a full index; the whole process, with start and exit)`,
    `${show(ours.cpuMs)} ms`,
    `pino-sync ${show(pino.cpuMs)} ms; idle host ${show(idle.cpuMs)} ms`,
    `${show(ours.cpuMs / pino.cpuMs)}× pino's`,
    ["1×", ours.cpuMs <= pino.cpuMs],
  );

  // A file system in memory counts no bytes for storage.
  const written = ours.diskBytes || ours.passedBytes;
  const megabytes = (bytes: number): string => `${show(bytes / 1e6)} MB`;
  report(
    `Bytes written to disk for those ${many(PACED)} (log and index)`,
    `${megabytes(written)}; ${megabytes(ours.passedBytes)} in write calls`,
    `the log grew by ${megabytes(ours.growth)}`,
    `${show(written / ours.growth)}× the log`,
    ["3×", written <= 3 * ours.growth],
  );

  const beyond = Math.max(0, ours.stallMs - idle.stallMs);
  report(
    `Longest stall in those ${many(PACED)} (between two runs of a 1 ms timer)`,
    `${show(ours.stallMs)} ms`,
    `idle host ${show(idle.stallMs)} ms; pino-sync ${show(pino.stallMs)} ms`,
    `${show(beyond)} ms beyond idle`,
    ["10 ms", beyond <= 10],
  );
}

/** Runs mixed records against a receiver, and checks that all arrived. One in five, a tool call, also goes as a span. */
async function delivered(name: string, side: string, count: number, directory: string): Promise<Figures> {
  let received = 0;
  const onBody = (body: Buffer): void => {
    for (let at = body.indexOf('"spanId"'); at >= 0; at = body.indexOf('"spanId"', at + 1)) received++;
  };
  const figures = await withReceiver(onBody, (url) => workload(name, side, count, directory, url));
  expect(`records received in ${name}`, received, ((figures.records ?? count) / 5) * 6);
  rmSync(directory, { recursive: true });
  return figures;
}

export async function mixed(): Promise<void> {
  const [ours, bare, off] = await medians(["ours", "no-index", "off"], rounds(1), async (side) =>
    delivered("mixed", side, PACED, side === "off" ? newDirectory() : await filledRoot(scaled(FULL_INDEX))),
  );
  const stall = ({ stallMs, p999 }: Figures): string => `${show(stallMs)} ms (p99.9 ${show(p999)})`;
  report(
    `Longest stall at 2,000 mixed records/s (${many(PACED)} records on a full index, with export)`,
    stall(ours),
    `without index ${stall(bare)}; switched off ${stall(off)}`,
    "",
    ["10 ms", ours.stallMs < 10],
  );
  const cost = `${show((ours.cpuShare - bare.cpuShare) * 500)} µs a record; ${ours.backlog} behind`;
  report(
    `CPU for those ${many(PACED)} (share of one core, without the last flush)`,
    `${show(ours.cpuShare * 100)}%`,
    `without index ${show(bare.cpuShare * 100)}%; switched off ${show(off.cpuShare * 100)}%`,
    cost,
  );
}

export async function soak(): Promise<void> {
  const count = scaled(5_000_000);
  const figures = await delivered("soak", "ours", count, newDirectory());
  expect("records dropped", figures.dropped, 0);
  const at = (when: string): string =>
    `heap ${show(figures[`heap${when}`])} MB, RSS ${show(figures[`rss${when}`])} MB, ${figures[`fds${when}`]} fds`;
  const flat =
    figures.heapLate < figures.heapEarly + 2 &&
    figures.rssLate < figures.rssEarly * 1.15 &&
    figures.fdsLate <= figures.fdsEarly + 3;
  report(
    `After ${many(count)} mixed records (with export; after a garbage collection)`,
    at("Late"),
    `after ${many(count / 5)}: ${at("Early")}`,
    "",
    ["flat", flat],
  );
}
