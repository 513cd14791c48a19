// The benchmark's output: one Markdown table.
import type { Figures } from "./harness.ts";

export type Target = [text: string, met: boolean];

export const TABLE_HEAD = "| Work | telemetry.ts | Beside | Ratio | Target |\n|---|---|---|---|---|";

export function show(value: number): string {
  return String(Number(value.toPrecision(3)));
}

/** A count, as in 60,000. */
export function many(count: number): string {
  return count.toLocaleString("en-US");
}

export function report(work: string, ours: string, beside: string, ratio: string, target?: Target): void {
  console.log(
    `| ${work} | ${ours} | ${beside} | ${ratio} | ${target ? `${target[0]}: ${target[1] ? "met" : "**missed**"}` : ""} |`,
  );
}

export function reportRate(
  work: string,
  count: number,
  ours: Figures,
  peer: Figures,
  name: string,
  least?: number,
): void {
  const each = ({ ms }: Figures): string =>
    ms / count < 1e-3 ? `${show((ms / count) * 1e6)} ns` : `${show((ms / count) * 1e3)} µs`;
  const ratio = peer.ms / ours.ms;
  report(
    work,
    each(ours),
    `${name} ${each(peer)}`,
    `${show(ratio)}× as fast`,
    least ? [`${least}×`, ratio >= least] : undefined,
  );
}
