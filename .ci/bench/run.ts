// `npm run bench [row…]`: telemetry.ts beside its peers. A missed target is printed; only lost records fail the run.
// Slow rows have few rounds, to keep a whole run short. For a steadier figure: `ROUNDS=9 npm run bench steady`.
// For another file, such as an earlier release: `MEASURE=../old/telemetry.ts npm run bench logs`.
import { cpus } from "node:os";
import { CLIFFS, cliffs } from "./cliffs.ts";
import { awaited, earlier, logs, requests, spanLogs } from "./everyday.ts";
import { copies, hook, size, startup } from "./footprint.ts";
import { SCALE, SOURCE } from "./harness.ts";
import { reading } from "./reading.ts";
import { cold, disabled, events, metrics, spans, turns } from "./recording.ts";
import { redaction } from "./redaction.ts";
import { TABLE_HEAD } from "./report.ts";
import { routes } from "./routes.ts";
import { mixed, soak, steady } from "./running.ts";

const ROWS: Record<string, () => Promise<void>> = {
  logs,
  earlier,
  spanLogs,
  awaited,
  requests,
  events,
  cold,
  turns,
  spans,
  metrics,
  startup,
  hook,
  disabled,
  reading,
  routes,
  steady,
  mixed,
  soak,
  size,
  copies,
  redaction,
  cliffs,
};
/** The parts of `cliffs` can also be run one by one. */
const NAMED = { ...ROWS, ...CLIFFS };
const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(ROWS);
const unknown = chosen.find((name) => !Object.hasOwn(NAMED, name));
if (unknown) throw new Error(`there is no row ${unknown}; there are ${Object.keys(NAMED).join(", ")}`);
console.log(`Node ${process.versions.node}, ${cpus().length} × ${cpus()[0].model}`);
if (process.env.MEASURE) console.log(`Measuring ${SOURCE}`);
if (SCALE !== 1) console.log(`Counts are scaled by ${SCALE}: these figures only show that the benchmark runs.`);
console.log(`\n${TABLE_HEAD}`);
for (const name of chosen) await NAMED[name]();
