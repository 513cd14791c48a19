// `npm run bench [row…]`: telemetry.ts beside its peers. A missed target is printed; only lost records fail the run.
// Slow rows have few rounds, to keep a whole run short. For a steadier figure: `ROUNDS=9 npm run bench steady`.
import { cpus } from "node:os";
import { awaited, logs, requests } from "./everyday.ts";
import { size, startup } from "./footprint.ts";
import { SCALE } from "./harness.ts";
import { reading } from "./reading.ts";
import { cold, disabled, events, metrics, spans, turns } from "./recording.ts";
import { TABLE_HEAD } from "./report.ts";
import { routes } from "./routes.ts";
import { mixed, soak, steady } from "./running.ts";

const ROWS: Record<string, () => Promise<void>> = {
  logs,
  awaited,
  requests,
  events,
  cold,
  turns,
  spans,
  metrics,
  startup,
  disabled,
  reading,
  routes,
  steady,
  mixed,
  soak,
  size,
};
const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(ROWS);
const unknown = chosen.find((name) => !Object.hasOwn(ROWS, name));
if (unknown) throw new Error(`there is no row ${unknown}; there are ${Object.keys(ROWS).join(", ")}`);
console.log(`Node ${process.versions.node}, ${cpus().length} × ${cpus()[0].model}`);
if (SCALE !== 1) console.log(`Counts are scaled by ${SCALE}: these figures only show that the benchmark runs.`);
console.log(`\n${TABLE_HEAD}`);
for (const name of chosen) await ROWS[name]();
