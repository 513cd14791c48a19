// Times one log call on each rule's own examples, at two sizes: `redaction-host.mjs <directory> <ms for each timing> <source>`.
// It prints the timings as JSON.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";

export type Timing = { input: string; length: number; smallMs: number; largeMs: number };
/** By a rule's place and id, the timings of its inputs. */
export type Timings = Record<string, Timing[]>;

/** Text is cut to about 8,100 characters before the rules see it, so ten times this is all that they can get. */
const SMALL = 800;
const [directory, leastMs] = process.argv.slice(2);

const opened = join(directory, "opened.mjs");
writeFileSync(opened, `${readFileSync("telemetry.js", "utf8")}\nexport { VALUE_RULES };`);
const { createTelemetry, VALUE_RULES } = await import(pathToFileURL(opened).href);
const t = createTelemetry({ stateRoot: directory, serviceName: "bench", env: {} });
let calls = 0;

/** Each call gets a text of its own, so that no cache can answer. */
function msPerCall(textOf: (serial: number) => string): number {
  const start = performance.now();
  let made = 0;
  do {
    t.log.info("a", { body: textOf(calls++) });
    made++;
  } while (performance.now() - start < Number(leastMs));
  return (performance.now() - start) / made;
}

/** The best of three for each size, since noise only adds. One will do if it takes long. */
function compare(input: string, textsOf: (times: number) => (serial: number) => string): Timing {
  const [small, large] = [textsOf(1), textsOf(10)];
  const timing = { input, length: large(0).length, smallMs: Infinity, largeMs: Infinity };
  msPerCall(small);
  for (let round = 0; round < 3; round++) {
    timing.smallMs = Math.min(timing.smallMs, msPerCall(small));
    timing.largeMs = Math.min(timing.largeMs, msPerCall(large));
    if (timing.largeMs > 500) break;
  }
  return timing;
}

function repeated(input: string, piece: string): Timing {
  return compare(input, (times) => {
    const text = piece.repeat(Math.max(1, Math.floor(SMALL / piece.length)) * times);
    return (serial) => `${serial} ${text}`;
  });
}

function recipes(times: number): (serial: number) => string {
  const items = JSON.stringify(Array.from({ length: 32 * times }, () => ({ instructions: "stir" })));
  return (serial) => `${items.slice(0, -1)},${serial}]`;
}

const timings: Timings = {};
// Each rule has its two examples in comments. A release before 0.5.0 has them as fields.
const comments = [...readFileSync(process.argv[4], "utf8").matchAll(/\/\/ Redacts: (.*)\s+\/\/ Leaves: (.*)/g)];
for (const [i, { id, takes = comments[i][1], leaves = comments[i][2] }] of VALUE_RULES.entries()) {
  timings[`rule ${i + 1}, ${id}`] = Object.entries<string>({ takes, leaves }).flatMap(([name, example]) => [
    repeated(`\`${name}\` with spaces`, `${example} `),
    repeated(`\`${name}\` run together`, example),
  ]);
}
timings["JSON text"] = [compare("320 objects with the key `instructions`", recipes)];
await t.shutdown();
console.log(JSON.stringify(timings));
