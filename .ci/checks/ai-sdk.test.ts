// The AI SDK, in its current and its previous major version, with a model that calls one tool and then answers.
import assert from "node:assert/strict";
import { it } from "node:test";
import { createOpenAI } from "@ai-sdk/openai";
import { OpenTelemetry } from "@ai-sdk/otel";
import Anthropic from "@anthropic-ai/sdk";
import * as ai7 from "ai";
import * as ai6 from "ai-6";
import { z } from "zod";
import { assertNothingPrivate, modelServer } from "./models.ts";
import { instance, spansOf } from "./support.ts";

const VERSIONS = {
  7: {
    ai: ai7,
    settings: (model, tracer) => ({ model, telemetry: { integrations: [new OpenTelemetry({ tracer })] } }),
    tool: "execute_tool weather",
    spans: 6,
  },
  6: {
    ai: ai6,
    // Version 6 takes the newer provider's model once it bears the older number.
    settings: (model, tracer) => ({
      model: Object.assign(model, { specificationVersion: "v3" }),
      experimental_telemetry: { isEnabled: true, tracer },
    }),
    tool: "ai.toolCall",
    spans: 4,
  },
};

async function conversation(test, { ai, settings }, execute, tracer) {
  const model = createOpenAI({ baseURL: await modelServer(test), apiKey: "none" }).chat("small");
  return {
    ...settings(model, tracer),
    system: "private instructions",
    prompt: "private prompt",
    tools: { weather: ai.tool({ inputSchema: z.object({ city: z.string() }), execute }) },
    stopWhen: ai.stepCountIs(2),
  };
}

function assertCountedOnce(t, status) {
  const { models, tools, totals } = t.summary();
  assert.deepEqual(
    models.map((row) => [row.model, row.calls, row.inputTokens, row.outputTokens, row.cachedInputTokens]),
    [["small", 2, 20, 10, 8]],
  );
  assert.deepEqual([totals.calls, totals.inputTokens], [2, 20]);
  assert.deepEqual(
    tools.map(({ tool, calls, errors }) => [tool, calls, errors]),
    [["weather", 1, status === "ok" ? 0 : 1]],
  );
  const rows = (query) => t.sql(query).map(Object.values);
  assert.deepEqual(rows("SELECT model_id, tokens_input, tokens_output FROM trace_stats"), [
    ["small", 10, 5],
    ["small", 10, 5],
  ]);
  assert.deepEqual(rows("SELECT tool_name, status FROM trace_tool_calls"), [["weather", status]]);
}

for (const [number, version] of Object.entries(VERSIONS)) {
  for (const way of ["captureOpenTelemetry", "tracer"]) {
    for (const method of ["generateText", "streamText"]) {
      it(`records ${method} of version ${number} through ${way}()`, async (test) => {
        const t = instance(test);
        if (way === "captureOpenTelemetry") test.after(t.captureOpenTelemetry());
        const execute = () => t.span("lookup", async () => "private result");
        const options = await conversation(test, version, execute, way === "tracer" ? t.tracer("ai") : undefined);
        const text = await t.span("outer", async () => (await version.ai[method](options)).text);
        assert.equal(text, "private answer");

        const spans = await spansOf(t, version.spans + 2);
        const parentOf = (span) => spans.find(({ spanId }) => spanId === span.parentSpanId)?.name;
        assert.deepEqual(
          spans.filter((span) => !parentOf(span)).map(({ name }) => name),
          ["outer"],
        );
        assert.equal(new Set(spans.map(({ traceId }) => traceId)).size, 1);
        assert.notEqual(parentOf(spans.find(({ name }) => name === version.tool)), "outer");
        // Version 7 makes a span active only through the global context manager, which tracer() leaves alone.
        const expected = number === "7" && way === "tracer" ? "outer" : version.tool;
        assert.equal(parentOf(spans.find(({ name }) => name === "lookup")), expected);
        assertNothingPrivate(t);
        assertCountedOnce(t, "ok");
      });
    }
  }

  it(`counts a tool that throws in version ${number} as one failed call`, async (test) => {
    const t = instance(test);
    await version.ai.generateText(await conversation(test, version, () => assert.fail("boom"), t.tracer()));
    const tool = (await spansOf(t, version.spans)).find(({ name }) => name === version.tool);
    assert.deepEqual([tool.outcome, tool.message], ["error", "boom"]);
    assertCountedOnce(t, "error");
  });

  it(`stores no text of the options, results and stream parts of version ${number}`, async (test) => {
    const t = instance(test);
    const options = await conversation(test, version, () => "private result");
    const result = await version.ai.generateText(options);
    const record = (name, metadata) => t.record({ category: "ai", name, metadata });
    record("options", options);
    record("result", result);
    record("nested", { result });
    record("step", { step: result.steps[0] });
    record("calls", { toolCalls: result.steps[0].toolCalls, toolResults: result.steps[0].toolResults });
    for await (const part of version.ai.streamText(options).fullStream) record(part.type, { part });
    assertNothingPrivate(t);
    assert.equal(t.query({ name: "result" })[0].metadata.totalUsage.inputTokens, 20);
  });
}

it("counts the span that Anthropic's client makes of its own call", async (test) => {
  const t = instance(test);
  test.after(t.captureOpenTelemetry());
  const { messages } = new Anthropic({ baseURL: await modelServer(test), apiKey: "none" });
  const question = { model: "small", max_tokens: 9, messages: [{ role: "user", content: "private prompt" }] };
  await t.span("outer", () => messages.create(question));
  const spans = await spansOf(t, 2);
  assert.equal(spans.find(({ kind }) => kind === "client").parentSpanId, t.query({ name: "outer" })[0].spanId);
  assert.deepEqual(
    t.summary().models.map((row) => [row.model, row.calls, row.inputTokens]),
    [["small", 1, 10]],
  );
  assertNothingPrivate(t);
});
