// The clients of OpenAI, Anthropic and Gemini, and axios: they behave as ever in a span, and no prompt is stored.
import assert from "node:assert/strict";
import { it } from "node:test";
import Anthropic from "@anthropic-ai/sdk";
import { GoogleGenAI } from "@google/genai";
import axios from "axios";
import OpenAI, { APIUserAbortError } from "openai";
import { assertNothingPrivate, DELAY_MS, modelServer } from "./models.ts";
import { instance, listen, spansOf } from "./support.ts";

const model = "small";
const question = { model, messages: [{ role: "user", content: "private prompt" }] };
const city = { city: "private argument" };
const call = { name: "weather", arguments: JSON.stringify(city) };
const openai = (baseURL) => new OpenAI({ baseURL, apiKey: "none", maxRetries: 0 });
const anthropic = (baseURL) => new Anthropic({ baseURL, apiKey: "none", maxRetries: 0 });

const CLIENTS = {
  OpenAI: (url, options) => openai(url).chat.completions.create(question, options),
  Anthropic: (url, options) => anthropic(url).messages.create({ ...question, max_tokens: 9 }, options),
};
for (const [client, ask] of Object.entries(CLIENTS)) {
  it(`leaves the body of ${client}'s answer to asResponse() and withResponse()`, async (test) => {
    const [t, url] = [instance(test), await modelServer(test)];
    const raw = await t.span("raw", () => ask(url)).asResponse();
    assert.equal((await raw.json()).model, model);
    const { data, response } = await t.span("both", () => ask(url)).withResponse();
    assert.deepEqual([data.model, response.status], [model, 200]);
    const timed = await t
      .histogram("ask")
      .time(() => ask(url))
      .asResponse();
    assert.equal((await timed.json()).model, model);
  });

  it(`times an awaited call of ${client}, and calls an aborted one interrupted`, async (test) => {
    const [t, url] = [instance(test), await modelServer(test)];
    assert.equal((await t.span("ask", () => ask(url))).model, model);
    const controller = new AbortController();
    const hanging = await listen(test, () => controller.abort());
    await assert.rejects(
      async () => await t.span("stopped", () => ask(hanging, { signal: controller.signal })),
      client === "OpenAI" ? APIUserAbortError : Anthropic.APIUserAbortError,
    );
    const refusing = await listen(test, (_, res) => res.writeHead(429).end());
    await assert.rejects(async () => await t.span("refused", () => ask(refusing)), { status: 429 });
    const spans = await spansOf(t, 3);
    assert.deepEqual(
      spans.map(({ outcome }) => outcome),
      ["ok", "interrupted", "error"],
    );
    assert.ok(spans[0].durationMs >= DELAY_MS - 5);
  });
}

it("covers a streamed answer that is consumed elsewhere", async (test) => {
  const [t, url] = [instance(test), await modelServer(test)];
  const span = t.startSpan("chat");
  const stream = await t.withSpan(span, () => {
    t.log.info("asking");
    return openai(url).chat.completions.create({ ...question, stream: true });
  });
  assert.equal(t.activeSpan(), undefined);
  assert.deepEqual(t.query({ type: "span" }), []);
  for await (const chunk of stream) span.setName(`chat ${chunk.model}`);
  span.end();
  const [{ name, outcome, durationMs, spanId }] = await spansOf(t, 1);
  assert.deepEqual([name, outcome, spanId], ["chat small", "ok", t.query({ type: "log" })[0].spanId]);
  assert.ok(durationMs >= 2 * DELAY_MS - 5);
});

/** For each API: a request in the middle of a conversation with a tool, and how to send it. */
const APIS = {
  "OpenAI's chat": {
    request: {
      model,
      messages: [
        { role: "system", content: "private instructions" },
        { role: "user", content: [{ type: "text", text: "private prompt" }] },
        { role: "assistant", tool_calls: [{ id: "call_0", type: "function", function: call }] },
      ],
    },
    send: (url, request, stream) => openai(url).chat.completions.create({ ...request, stream }),
  },
  "OpenAI's Responses, with text as input": {
    request: { model, instructions: "private instructions", input: "private prompt" },
    send: (url, request, stream) => openai(url).responses.create({ ...request, stream }),
  },
  "OpenAI's Responses, with items as input": {
    request: {
      model,
      input: [
        { role: "user", content: [{ type: "input_text", text: "private prompt" }] },
        { type: "function_call", call_id: "call_0", ...call },
        { type: "function_call_output", call_id: "call_0", output: "private result" },
      ],
    },
    send: (url, request, stream) => openai(url).responses.create({ ...request, stream }),
  },
  Anthropic: {
    request: {
      model,
      max_tokens: 9,
      system: "private instructions",
      messages: [
        { role: "user", content: "private prompt" },
        { role: "assistant", content: [{ type: "tool_use", id: "toolu_0", name: "weather", input: city }] },
        { role: "user", content: [{ type: "tool_result", tool_use_id: "toolu_0", content: "private result" }] },
      ],
    },
    send: (url, request, stream) => anthropic(url).messages.create({ ...request, stream }),
  },
  "Gemini, with text as contents": {
    request: { model, contents: "private prompt", config: { systemInstruction: "private instructions" } },
    send: gemini,
  },
  "Gemini, with parts as contents": {
    request: {
      model,
      contents: [
        { role: "user", parts: [{ text: "private prompt" }] },
        { role: "model", parts: [{ functionCall: { name: "weather", args: city } }] },
        { role: "user", parts: [{ functionResponse: { name: "weather", response: { output: "private result" } } }] },
      ],
    },
    send: gemini,
  },
};

function gemini(baseUrl, request, stream) {
  const { models } = new GoogleGenAI({ apiKey: "none", vertexai: false, httpOptions: { baseUrl } });
  return stream ? models.generateContentStream(request) : models.generateContent(request);
}

for (const [api, { request, send }] of Object.entries(APIS)) {
  it(`stores no prompt, answer or tool argument of ${api}, but keeps the model and the tokens`, async (test) => {
    const bodies = [];
    const [t, url] = [instance(test), await modelServer(test, bodies)];
    const response = await send(url, request, false);
    const chunks = await Array.fromAsync(await send(url, request, true));
    const record = (name, metadata) => t.record({ category: "llm", name, metadata });
    record("request", request);
    record("response", response);
    record("nested", { request, response });
    record("text", { sent: bodies[0], received: JSON.stringify(response) });
    for (const chunk of chunks) record(chunk.type ?? "chunk", { chunk });
    assertNothingPrivate(t);
    assert.equal(t.query({ name: "request" })[0].metadata.model, model);
    assert.match(JSON.stringify(t.query({ name: "response" })[0].metadata), /(_tokens|TokenCount)":10\b/);
  });
}

it("stores neither the body nor the key of a request that axios failed with", async (test) => {
  const t = instance(test);
  const url = await listen(test, (_, res) => res.writeHead(400).end());
  for (const { request } of Object.values(APIS)) {
    const options = { params: { key: "private-key", page: 2 }, proxy: false };
    const error = await axios.post(url, request, options).catch((error) => error);
    t.log.error("failed", { error });
    t.log.error(error);
    t.record({ category: "axios", name: "json", metadata: error.toJSON() });
    t.record({ category: "axios", name: "config", metadata: { config: error.config } });
  }
  assertNothingPrivate(t);
  assert.equal(t.query({ name: "config" })[0].metadata.config.params.page, 2);
  assert.match(t.query({ type: "log" })[0].metadata["exception.message"], /status code 400/);
});
