// The tracing libraries of agent authors: no text of theirs is stored or sent, and each call is counted once, with the
// tokens that the model server handed out. The programs are in .ci/dialects.
import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { it, type TestContext } from "node:test";
import type { Telemetry } from "../../telemetry.ts";
import { COST, SESSION } from "../dialects/given.ts";
import { isolate } from "../hosts/isolated.ts";
import { CI, installPeers } from "../tools.mjs";
import type { Served, Tokens } from "./models.ts";

installPeers(join(CI, "dialects"), "--ignore-scripts");
// No library can then reach its maker's service.
isolate(600_000);

const { assertNothingPrivate, modelServer } = await import("./models.ts");
const { folder, instance, receiver, run } = await import("./support.ts");

type Way = "captureOpenTelemetry" | "tracer";

/** What a scenario must give, beyond the server's tokens. */
interface Expected {
  /** The outcome of its one call of the tool. */
  tool?: "ok" | "error";
  session?: string;
  cost?: number;
  /** Counts that the library puts on no span. */
  unreported?: (keyof Tokens)[];
  /** It needs the global provider or context, which `tracer()` leaves alone. */
  global?: boolean;
}

interface Library {
  program: string;
  scenarios: Record<string, Expected>;
  /** Harmless text, which must be on some span. */
  keeps: Record<string, unknown>;
  /** The key of the tool's result in the scenario `agent`. */
  resultKey?: string;
}

/** Two layers report the call, and the outer one's span is the parent only through the global context. */
const NESTED: Expected = { global: true };
const NO_CACHE: Expected = { unreported: ["cachedInputTokens"] };
const AI_SDK: Record<string, Expected> = {
  agent: { tool: "ok" },
  "agent-stream": { tool: "ok" },
  "agent-anthropic": { tool: "ok" },
  "agent-tool-twice": { tool: "ok" },
  embedding: {},
  embeddings: {},
};
const AI_SDK_7 = { ...AI_SDK, "agent-tool-twice": { ...AI_SDK["agent-tool-twice"], ...NESTED } };
const AI_KEYS = {
  "ai.operationId": "ai.embed.doEmbed",
  "ai.model.id": "vectors",
  "ai.model.provider": "openai.chat",
  "ai.response.finishReason": "stop",
  "ai.telemetry.functionId": "ask",
  "ai.toolCall.id": "call_1",
};

const LIBRARIES: Record<string, Library> = {
  OpenInference: {
    program: "openinference",
    scenarios: {
      chat: {},
      stream: {},
      responses: {},
      embeddings: {},
      anthropic: {},
      "anthropic-twice": NESTED,
      "anthropic-stream-twice": NESTED,
      agent: { tool: "ok" },
      "named-tool": { tool: "ok" },
      session: { session: SESSION, global: true },
      priced: { cost: COST },
    },
    keeps: {
      "openinference.span.kind": "RETRIEVER",
      "llm.model_name": "small",
      "llm.provider": "anthropic",
      "llm.finish_reason": "tool_calls",
      "retrieval.documents.0.document.id": "document-1",
    },
    resultKey: "output.value",
  },
  OpenLLMetry: {
    program: "openllmetry",
    scenarios: {
      chat: NO_CACHE,
      stream: { unreported: ["inputTokens", "outputTokens", "cachedInputTokens"] },
      responses: NO_CACHE,
      anthropic: {},
      "anthropic-hot": {},
      "anthropic-twice": NESTED,
      "anthropic-stream-twice": NESTED,
      agent: { ...NO_CACHE, tool: "ok", global: true },
      session: { ...NO_CACHE, session: SESSION, global: true },
      manual: { ...NO_CACHE, global: true },
    },
    keeps: {
      "gen_ai.provider.name": "anthropic",
      "gen_ai.response.id": "chatcmpl-1",
      "gen_ai.response.finish_reasons": ["tool_call"],
    },
    resultKey: "traceloop.entity.output",
  },
  Langfuse: {
    program: "langfuse",
    scenarios: {
      chat: {},
      stream: {},
      responses: {},
      embeddings: {},
      anthropic: {},
      "anthropic-twice": {},
      agent: { tool: "ok" },
      "failed-tool": { tool: "error" },
      session: { session: SESSION, global: true },
      priced: { cost: COST },
      "priced-in-parts": { cost: COST },
    },
    keeps: {
      "langfuse.observation.type": "retriever",
      "langfuse.observation.model.name": "small",
      "langfuse.observation.level": "ERROR",
      "langfuse.observation.usage_details": '{"input":14}',
    },
    resultKey: "langfuse.observation.output",
  },
  "the AI SDK 6": { program: "ai-sdk#version6", scenarios: AI_SDK, keeps: AI_KEYS, resultKey: "ai.toolCall.result" },
  "the AI SDK 7": {
    program: "ai-sdk#version7",
    scenarios: AI_SDK_7,
    keeps: { "gen_ai.agent.name": "ask", "gen_ai.tool.call.id": "call_1", "gen_ai.tool.type": "function" },
    resultKey: "gen_ai.tool.call.result",
  },
  "the AI SDK 7 with its legacy spans": { program: "ai-sdk#version7Legacy", scenarios: AI_SDK_7, keeps: AI_KEYS },
  "several libraries at once": {
    program: "layers",
    scenarios: { "chat-twice": NESTED, "chat-thrice": NESTED },
    keeps: { "llm.system": "openai", "gen_ai.provider.name": "openai" },
  },
};

/** `stored` is every byte under the root, the index included, and `received` every byte that reached the collector. */
type Outcome = { t: Telemetry; served: Served[]; stored: string; received: string };

async function perform(test: TestContext, program: string, way: Way, names: string[], allowed = ""): Promise<Outcome> {
  const served: Served[] = [];
  const url = await modelServer(test, [], served);
  const { endpoint, bodies } = await receiver(test);
  const stateRoot = folder();
  const env = { TELEMETRY_STATE_ROOT: stateRoot, OTEL_EXPORTER_OTLP_ENDPOINT: endpoint };
  const main = join(CI, "dialects", "main.ts");
  const { stderr } = await run(process.execPath, [main, program, way, url, allowed, ...names], folder(), env);
  assert.doesNotMatch(stderr, /telemetry/i);

  const received = bodies.join("");
  const t = instance(test, { stateRoot });
  const spans = t.query({ type: "span", limit: 1000 });
  assert.deepEqual(
    spans.filter(({ spanId, outcome }) => outcome === "interrupted" || !received.includes(spanId)),
    [],
  );
  assert.notEqual(t.sql("SELECT count(*) AS n FROM app_telemetry_events")[0].n, 0);
  const files = readdirSync(stateRoot, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  const stored = files.map(({ parentPath, name }) => readFileSync(join(parentPath, name), "latin1")).join("\n");
  return { t, served, stored, received };
}

function marksIn(bytes: string): string[] {
  return [...new Set(bytes.match(/private [a-z]+/g))].sort();
}

function assertCounted({ t, served }: Outcome, scenario: string, expected: Expected): void {
  const { tool, session = "(none)", cost, unreported = [] } = expected;
  const calls = served.filter(({ path }) => path.startsWith(`/${scenario}/`));
  assert.ok(calls.length > 0 || tool, "the scenario did nothing");
  const total = (count: keyof Tokens): number =>
    unreported.includes(count) ? 0 : calls.reduce((sum, call) => sum + call[count], 0);
  const spend = {
    calls: calls.length,
    inputTokens: total("inputTokens"),
    outputTokens: total("outputTokens"),
    cachedInputTokens: total("cachedInputTokens"),
    cacheWriteTokens: total("cacheWriteTokens"),
    cost: cost ?? 0,
    unpricedCalls: cost ? 0 : calls.length,
  };
  const spendOf = (row: object): object => Object.fromEntries(Object.keys(spend).map((key) => [key, row[key]]));

  const [{ traceId }] = t.query({ name: `scenario ${scenario}` });
  const { totals, models, sessions, tools } = t.summary({ traceId });
  assert.deepEqual(
    {
      totals: spendOf(totals),
      models: models.map((row) => [row.model, spendOf(row)]),
      sessions: sessions.map((row) => [row.sessionId, spendOf(row)]),
      tools: tools.map((row) => [row.tool, row.calls, row.errors]),
    },
    {
      totals: spend,
      models: calls.length > 0 ? [[calls[0].model, spend]] : [],
      sessions: calls.length > 0 ? [[session, spend]] : [],
      tools: tool ? [["weather", 1, tool === "ok" ? 0 : 1]] : [],
    },
  );
}

for (const [library, { program, scenarios, keeps, resultKey }] of Object.entries(LIBRARIES)) {
  for (const way of ["captureOpenTelemetry", "tracer"] as const) {
    const names = Object.keys(scenarios).filter((name) => way !== "tracer" || !scenarios[name].global);
    if (names.length === 0) continue;
    it(`records ${library} through ${way}()`, async (test) => {
      const outcome = await perform(test, program, way, names);
      const { t, served, stored, received } = outcome;

      await test.test("no text is stored or sent", () => {
        assertNothingPrivate(t);
        assert.deepEqual({ stored: marksIn(stored), received: marksIn(received) }, { stored: [], received: [] });
      });
      await test.test("models, ids, kinds and finish reasons stay", () => {
        const spans = t.query({ type: "span", limit: 1000 });
        const isLost = ([key, value]: [string, unknown]): boolean =>
          !spans.some(({ metadata }) => JSON.stringify(metadata?.[key]) === JSON.stringify(value));
        assert.deepEqual(Object.entries(keeps).filter(isLost), []);
      });
      for (const name of names) await test.test(`counts ${name}`, () => assertCounted(outcome, name, scenarios[name]));
      await test.test("the index has the same calls", () => {
        const [models] = t.sql("SELECT count(*) AS calls, total(tokens_output) AS output FROM trace_stats");
        const [tools] = t.sql("SELECT count(*) AS calls FROM trace_tool_calls");
        assert.deepEqual(
          [models.calls, models.output, tools.calls],
          [served.length, t.summary().totals.outputTokens, names.filter((name) => scenarios[name].tool).length],
        );
      });
    });
  }

  if (!resultKey) continue;
  // This also shows that the search finds a mark where there is one.
  it(`lets ${resultKey} of ${library} through when redact.allow names it`, async (test) => {
    const { stored, received } = await perform(test, program, "captureOpenTelemetry", ["agent"], resultKey);
    for (const bytes of [stored, received]) assert.match(bytes, /private result/);
  });
}
