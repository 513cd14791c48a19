// Rows on how fast records are made and put away.
import {
  expect,
  expectLines,
  type Figures,
  medians,
  newDirectory,
  rounds,
  scaled,
  withReceiver,
  workload,
} from "./harness.ts";
import { many, report, reportRate, show } from "./report.ts";

const BUFFERED_PINO = ["pino-sync-4k", "pino-sync-64k", "pino-async-64k"];
const TO_DISK = "events; time from after the import until all are on disk, with making them";

async function toDisk(name: string, side: string, count: number): Promise<Figures> {
  const directory = newDirectory();
  const figures = await workload(name, side, count, directory);
  expectLines(directory, name === "disabled" ? 0 : count);
  return figures;
}

/** Events in one turn, beside whichever of pino's buffered modes is fastest. Imports are not timed. */
async function burst(work: string, count: number, times: number, least: number): Promise<void> {
  const [ours, ...peers] = await medians(["ours", ...BUFFERED_PINO], times, (side) => toDisk("events", side, count));
  const best = peers.reduce((a, b) => (a.ms < b.ms ? a : b));
  reportRate(`${work} (${many(count)} ${TO_DISK})`, count, ours, best, BUFFERED_PINO[peers.indexOf(best)], least);
}

export function events(): Promise<void> {
  return burst("Event, in a burst", scaled(200_000), rounds(3), 2.5);
}

export function cold(): Promise<void> {
  return burst("Event, in a cold process", 2000, rounds(9), 1);
}

export async function turns(): Promise<void> {
  const count = scaled(50_000);
  const [ours, pino] = await medians(["ours", "pino-sync"], rounds(3), (side) => toDisk("turns", side, count));
  reportRate(`Event, one a turn (${many(count)} ${TO_DISK})`, count, ours, pino, "pino-sync", 1);
}

export async function spans(): Promise<void> {
  const count = scaled(150_000);
  const [ours, sdk] = await medians(["ours", "sdk"], rounds(3), async (side) => {
    const directory = newDirectory();
    const bodies: Buffer[] = [];
    const figures = await withReceiver(
      (body) => bodies.push(body),
      (url) => workload("spans", side, count, directory, url),
    );
    const received = bodies.flatMap((body) =>
      JSON.parse(`${body}`).resourceSpans[0].scopeSpans[0].spans.map((span) => span.spanId),
    );
    expect(`spans from ${side}`, new Set(received).size, count);
    expectLines(directory, side === "ours" ? count : 0);
    return figures;
  });
  const includes = `${many(count)} spans; time until all are received, and ours also on disk`;
  reportRate(`Active span, yielding every 500 (${includes})`, count, ours, sdk, "SDK", 1.5);
  const share = ours.peakMb / sdk.peakMb;
  report(
    `Peak memory for those ${many(count)} (the whole process)`,
    `${show(ours.peakMb)} MB`,
    `SDK ${show(sdk.peakMb)} MB`,
    `${show(share)} of it`,
    ["0.5", share <= 0.5],
  );
}

export async function metrics(): Promise<void> {
  const count = scaled(3_000_000);
  for (const [kind, call] of Object.entries({ counter: "counter.add", histogram: "histogram.record" })) {
    const [ours, sdk] = await medians(["ours", "sdk"], rounds(1), async (side) => {
      const figures = await workload(kind, side, count, newDirectory());
      expect(`${kind} total of ${side}`, figures.counted, count);
      return figures;
    });
    reportRate(`${call} (${many(count)} calls over 35 series; without collecting them)`, count, ours, sdk, "SDK", 2);
  }
}

export async function disabled(): Promise<void> {
  const count = scaled(30_000_000);
  const [ours, pino] = await medians(["ours", "pino-sync"], rounds(3), (side) => toDisk("disabled", side, count));
  reportRate(`A call when disabled (${many(count)} calls with one ready event)`, count, ours, pino, "silent pino");
}
