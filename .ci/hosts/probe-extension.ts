// A VS Code extension that tries what only the real extension host can show, and writes down what it finds.
import { renameSync, writeFileSync } from "node:fs";
import { Agent, get } from "node:https";
import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { createTelemetry, type Telemetry } from "../../telemetry.ts";

/** The names of the console's accessors, and of the properties that differ after a capture has been undone. */
function tryConsole(t: Telemetry): { accessors: string[]; changedByUndo: string[] } {
  const describe = (): PropertyDescriptorMap => Object.getOwnPropertyDescriptors(console);
  const before = describe();
  const undo = t.captureConsole();
  console.log("while captured");
  undo();
  console.log("after the undo");
  const after = describe();
  const names = Object.keys({ ...before, ...after });
  return {
    accessors: names.filter((name) => before[name]?.get),
    changedByUndo: names.filter((name) => !isDeepStrictEqual(before[name], after[name])),
  };
}

/** True if a request to this URL does not get the agent that it was given. It is given up before it is sent. */
function replacesAgent(url: string): boolean {
  const agent = new Agent();
  const request = get(url, { agent }).on("error", () => {});
  request.destroy();
  return Reflect.get(request, "agent") !== agent;
}

export async function activate(context: { globalStorageUri: { fsPath: string } }): Promise<void> {
  const stateRoot = context.globalStorageUri.fsPath;
  const t = createTelemetry({ serviceName: "probe", envPrefix: "PROBE", stateRoot, exitTimeoutMs: 10_000 });
  const consoleFindings = tryConsole(t);
  await t.flush();
  const findings = {
    ...consoleFindings,
    exportError: t.status().export.logs.lastError,
    replacesAgent: replacesAgent(process.env.PROBE_EXPORTER_OTLP_ENDPOINT ?? ""),
  };
  await t.shutdown();
  writeFileSync(join(stateRoot, "findings.partial"), JSON.stringify(findings));
  renameSync(join(stateRoot, "findings.partial"), join(stateRoot, "findings.json"));
}
