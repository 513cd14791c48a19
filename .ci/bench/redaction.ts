// Rows on whether redaction takes linear time: ten times the text may take 15 times as long.
import { rmSync } from "node:fs";
import { execute, newDirectory, SCALE, SOURCE } from "./harness.ts";
import type { Timing, Timings } from "./redaction-host.ts";
import { many, report, show } from "./report.ts";

function growthOf({ smallMs, largeMs }: Timing): number {
  return largeMs / smallMs;
}

export async function redaction(): Promise<void> {
  const directory = newDirectory();
  const args = ["redaction-host.mjs", directory, String(SCALE === 1 ? 10 : 0.5), SOURCE];
  const timings: Timings = JSON.parse(await execute(process.execPath, args));
  rmSync(directory, { recursive: true });
  for (const [name, inputs] of Object.entries(timings)) {
    const worst = inputs.reduce((a, b) => (growthOf(a) > growthOf(b) ? a : b));
    const input = inputs.length > 1 ? `the worst of ${inputs.length} inputs, ${worst.input}` : worst.input;
    report(
      `Redaction: ${name} (a whole log call on ${many(worst.length)} characters; ${input})`,
      `${show(worst.largeMs * 1000)} µs`,
      `a tenth of the text ${show(worst.smallMs * 1000)} µs`,
      `${show(growthOf(worst))}× as long`,
      ["15×", growthOf(worst) <= 15],
    );
  }
}
