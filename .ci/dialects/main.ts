// node main.ts PROGRAM WAY URL ALLOWED SCENARIO...
// Runs each scenario in a root span of its name, against that path of the model server. ALLOWED may be empty.
import { createTelemetry } from "../../telemetry.ts";
import type { Program } from "./calls.ts";

const [name, way, url, allowed, ...wanted] = process.argv.slice(2);
const t = createTelemetry({ redact: { allow: allowed ? [allowed] : [] } });
if (way === "captureOpenTelemetry") t.captureOpenTelemetry();

const [file, member = "program"] = name.split("#");
const program: Program = (await import(`./${file}.ts`))[member];
const scenarios = program(way === "tracer" ? { getTracer: t.tracer } : undefined);
for (const scenario of wanted) await t.span(`scenario ${scenario}`, () => scenarios[scenario](`${url}/${scenario}`));
