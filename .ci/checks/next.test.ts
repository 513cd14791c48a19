// Real Next.js, which compiles the file by its own rules, and loads one copy of it for each of its bundles.
import assert from "node:assert/strict";
import { appendFileSync, cpSync, existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, it } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { installPackages, isolate } from "../hosts/isolated.ts";
import { start } from "../hosts/program.ts";
import { blocks, section } from "./manual.ts";

const modules = installPackages("next", [
  "next@16.5.2",
  "react@19.3.1",
  "react-dom@19.3.1",
  "typescript@5.9.3",
  "@types/node@20.19.43",
  "@types/react@19.3.4",
]);
isolate(480_000);

const { freePort } = await import("./backends.ts");
const { folder, liveLogOf, project, SPAN_ID, TRACE_ID, TRACEPARENT, until } = await import("./support.ts");

const [RECIPE] = blocks("ts", section("A server"));

/** The recipe with a second capture behind a switch, so that one build serves for both. */
const INSTRUMENTATION = RECIPE.replace(
  "telemetry.captureOpenTelemetry();",
  "$& if (process.env.CAPTURE_HTTP) telemetry.captureHttp();",
);

/** A route that captures as it loads, and so once more at every reload. It records if given a query. */
const reloadedRoute = (version) => `import { telemetry } from "../../../lib/telemetry";
  telemetry.captureConsole();
  telemetry.captureErrors();
  export const dynamic = "force-dynamic";
  export function GET(request: Request) {
    if (new URL(request.url).search) telemetry.span("mine ${version}", () => console.log("printed ${version}"));
    const events = ["exit", "beforeExit", "uncaughtExceptionMonitor"];
    return Response.json({ version: ${version}, listeners: events.map((name) => process.listenerCount(name)) });
  }`;

const app = project(
  {
    "package.json": '{ "private": true }',
    "instrumentation.ts": INSTRUMENTATION,
    "lib/.keep": "",
    "app/layout.tsx": `export default function Layout({ children }: { children: React.ReactNode }) {
      return <html lang="en"><body>{children}</body></html>;
    }`,
    "app/orders/[id]/page.tsx": `import { telemetry } from "../../../lib/telemetry";
      export default async function Page({ params }: { params: Promise<{ id: string }> }) {
        const { id } = await params;
        return telemetry.span("mine", () => <p>{id}</p>);
      }`,
    "app/api/orders/[id]/route.ts": `import { createTelemetry, telemetry } from "../../../../lib/telemetry";
      export async function GET() {
        await telemetry.span("mine", async () => telemetry.log.info("found"));
        const own = createTelemetry({ serviceName: "own" });
        own.span("apart", () => {});
        await own.shutdown();
        return new Response("ok");
      }`,
    "proxy.ts": `export const config = { matcher: "/orders/proxied" };
      export function proxy() {}`,
    "app/api/edge/route.ts": `export const runtime = "edge";
      export const GET = () => new Response("ok");`,
    "app/api/reloaded/route.ts": reloadedRoute(0),
  },
  "lib/telemetry.ts",
);
// Turbopack follows no link that leads out of the project.
cpSync(modules, join(app, "node_modules"), { recursive: true, verbatimSymlinks: true });

function next(test, args, env = {}) {
  const stateRoot = folder();
  const settings = { HOME: folder(), NEXT_TELEMETRY_DISABLED: "1", TELEMETRY_STATE_ROOT: stateRoot, ...env };
  const program = start(["node_modules/next/dist/bin/next", ...args], app, settings);
  test.after(program.stop);
  return { ...program, log: () => (existsSync(join(stateRoot, "logs", "telemetry")) ? liveLogOf(stateRoot) : []) };
}

async function serve(test, command, env) {
  const port = await freePort();
  const server = next(test, [command, "--hostname", "127.0.0.1", "--port", `${port}`], env);
  test.after(() => test.passed || test.diagnostic(server.output()));
  await until(() => server.output().includes("Ready in"));
  const get = async (path, headers = {}) => {
    const response = await fetch(`http://127.0.0.1:${port}${path}`, { headers, signal: AbortSignal.timeout(90_000) });
    const text = await response.text();
    assert.equal(response.status, 200, text);
    return text;
  };
  /** What a request adds to the log, once that has a server span and has had time to get one too many. */
  const recordsOf = async (path, headers) => {
    const known = new Set(server.log().map(({ id }) => id));
    const added = () => server.log().filter(({ id }) => !known.has(id));
    // The server span of an earlier request may be written late. The query tells the two apart.
    const query = `request=${known.size}`;
    const isOfRequest = ({ kind, metadata }) => kind === "server" && JSON.stringify(metadata).includes(query);
    await get(`${path}?${query}`, headers);
    await until(() => added().some(isOfRequest), 10_000);
    await sleep(300);
    return added().filter((record) => record.kind !== "server" || isOfRequest(record));
  };
  return { ...server, get, recordsOf };
}

/** Checks that the records hold one server span, of this name, with the span `inner` below it. Returns the former. */
function expectRequest(records, name, inner = "mine") {
  const servers = records.filter(({ kind }) => kind === "server");
  assert.deepEqual(
    servers.map(({ name }) => name),
    [name],
  );
  const spans = records.filter(({ type, traceId }) => type === "span" && traceId === servers[0].traceId);
  const parentOf = (child) => spans.find(({ spanId }) => spanId === child.parentSpanId);
  const isBelowRequest = (span) => span !== undefined && (span === servers[0] || isBelowRequest(parentOf(span)));
  assert.deepEqual(
    records.filter(({ name }) => name === inner).map(isBelowRequest),
    [true],
    `one span "${inner}" must stand under the request`,
  );
  return servers[0];
}

describe("next build", () => {
  let output = "";

  it("compiles the file under the tsconfig that it writes", async (test) => {
    const build = next(test, ["build"]);
    await build.succeeded();
    output = build.output();
    assert.equal(JSON.parse(readFileSync(join(app, "tsconfig.json"), "utf8")).compilerOptions.target, "ES2017");
    assert.doesNotMatch(output, /lib\/telemetry/);
  });

  it("leaves types that also pass in strict mode, as in a project from create-next-app", async () => {
    await start(["node_modules/typescript/bin/tsc", "--strict", "--incremental", "false"], app, {}).succeeded();
  });

  it("keeps the file out of the Edge build", () => {
    const holdsTheFile = (directory) =>
      readdirSync(directory, { recursive: true })
        .filter((name) => name.endsWith(".js"))
        .some((name) => readFileSync(join(directory, name), "utf8").includes("telemetry.ts/"));
    const built = join(app, ".next", "server");
    assert.deepEqual([holdsTheFile(join(built, "chunks")), holdsTheFile(join(built, "edge"))], [true, false]);
  });
});

for (const [captures, env] of [
  ["the recipe's capture", {}],
  ["both captures", { CAPTURE_HTTP: "1" }],
]) {
  it(`next start, with ${captures}`, async (test) => {
    assert.ok(existsSync(join(app, ".next", "BUILD_ID")), "there is no build to start");
    const server = await serve(test, "start", env);
    // Next listens before it has run instrumentation.ts, so the first request may come before any capture.
    await server.get("/api/edge");

    await test.test("gives a route one server span, with the route's own records under it", async () => {
      const records = await server.recordsOf("/api/orders/4711");
      const { traceId, parentSpanId } = expectRequest(records, "GET /api/orders/[id]");
      assert.equal(parentSpanId, null);
      assert.deepEqual(
        records.filter(({ message }) => message === "found").map((log) => log.traceId),
        [traceId],
      );
    });

    await test.test("does the same for a page", async () => {
      expectRequest(await server.recordsOf("/orders/4711"), "GET /orders/[id]");
    });

    // Behind a proxy, Next handles a request in two passes, each with a server span. Only ours covers both.
    if (env.CAPTURE_HTTP) {
      await test.test("does the same behind proxy.ts", async () => {
        expectRequest(await server.recordsOf("/orders/proxied"), "GET /orders/[id]");
      });
    }

    await test.test("continues the caller's trace", async () => {
      const records = await server.recordsOf("/api/orders/4711", { traceparent: TRACEPARENT });
      const { traceId, parentSpanId } = expectRequest(records, "GET /api/orders/[id]");
      assert.deepEqual([traceId, parentSpanId], [TRACE_ID, SPAN_ID]);
    });

    await test.test("keeps an instance from createTelemetry apart", async () => {
      const own = (await server.recordsOf("/api/orders/4711")).filter(({ service }) => service === "own");
      assert.deepEqual(
        own.map(({ name, parentSpanId }) => [name, parentSpanId]),
        [["apart", null]],
      );
    });
  });
}

it("next dev piles up no listeners and doubles no record over hot reloads", async (test) => {
  const server = await serve(test, "dev", { CAPTURE_HTTP: "1" });
  const state = async () => JSON.parse(await server.get("/api/reloaded"));
  const listeners = [];
  for (const version of [1, 2, 3, 4]) {
    // With a change of its own, so that the file is loaded anew as well.
    appendFileSync(join(app, "lib", "telemetry.ts"), `export const reload${version} = ${version};\n`);
    writeFileSync(join(app, "app", "api", "reloaded", "route.ts"), reloadedRoute(version));
    await until(async () => (await state()).version === version);
    const records = await server.recordsOf("/api/reloaded");
    expectRequest(records, "GET /api/reloaded", `mine ${version}`);
    assert.equal(records.filter(({ message }) => message === `printed ${version}`).length, 1);
    listeners.push((await state()).listeners);
  }
  assert.deepEqual(listeners, new Array(4).fill(listeners[0]));
  assert.doesNotMatch(server.output(), /MaxListenersExceededWarning|^telemetry:|lib\/telemetry/m);
});
