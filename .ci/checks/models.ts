// A loopback server that answers as OpenAI, Anthropic and Gemini do.
// Every text that must never be stored holds the word "private", followed by where it stands.
import assert from "node:assert/strict";
import type { TestContext } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import type { Spend, Telemetry } from "../../telemetry.ts";
import { listen } from "./support.ts";

export const DELAY_MS = 60;
const ANSWER = "private answer";
const CITY = { city: "private argument" };
const CALL = { name: "weather", arguments: JSON.stringify(CITY) };
/** Anthropic's cache by the model's name: none, less than the rest of the input, or more. */
const CACHES = {
  warm: { cache_read_input_tokens: 4, cache_creation_input_tokens: 3 },
  hot: { cache_read_input_tokens: 9000, cache_creation_input_tokens: 500 },
};

export type Tokens = Pick<Spend, "inputTokens" | "outputTokens" | "cachedInputTokens" | "cacheWriteTokens">;
/** What one answer used. The input includes the cached tokens, and the output the reasoning. */
export type Served = { path: string; model: string } & Tokens;

/** Calls the tool, unless the request holds the tool's result. */
function chat({ model, messages }) {
  const done = messages.some(({ role }) => role === "tool");
  const calls = done ? undefined : [{ index: 0, id: "call_1", type: "function", function: CALL }];
  const message = { role: "assistant", content: ANSWER, tool_calls: calls };
  const end = { index: 0, finish_reason: done ? "stop" : "tool_calls" };
  const details = { prompt_tokens_details: { cached_tokens: 4 }, completion_tokens_details: { reasoning_tokens: 2 } };
  const usage = { prompt_tokens: 10, completion_tokens: 5, total_tokens: 15, ...details };
  const chunk = { id: "chatcmpl-1", object: "chat.completion.chunk", created: 1, model };
  return {
    whole: { ...chunk, object: "chat.completion", choices: [{ ...end, message }], usage },
    chunks: [
      { ...chunk, choices: [{ index: 0, delta: message }] },
      { ...chunk, choices: [{ ...end, delta: {} }], usage },
    ],
  };
}

function responses({ model, instructions }) {
  const part = { type: "output_text", text: ANSWER, annotations: [] };
  const output = [
    { type: "reasoning", id: "rs_1", summary: [{ type: "summary_text", text: "private reasoning" }] },
    { type: "message", id: "msg_1", role: "assistant", content: [part] },
    { type: "function_call", id: "fc_1", call_id: "call_1", ...CALL },
  ];
  const details = { input_tokens_details: { cached_tokens: 4 }, output_tokens_details: { reasoning_tokens: 2 } };
  const usage = { input_tokens: 10, output_tokens: 5, total_tokens: 15, ...details };
  const whole = { id: "resp_1", object: "response", status: "completed", model, instructions, output, usage };
  const chunks = [
    { type: "response.output_text.delta", item_id: "msg_1", delta: ANSWER },
    { type: "response.output_text.done", item_id: "msg_1", text: ANSWER },
    { type: "response.content_part.done", item_id: "msg_1", part },
    { type: "response.function_call_arguments.delta", item_id: "fc_1", delta: CALL.arguments },
    { type: "response.function_call_arguments.done", item_id: "fc_1", ...CALL },
    { type: "response.output_item.done", item: output[2] },
    { type: "response.completed", response: whole },
  ];
  return { whole, chunks };
}

function anthropic({ model }) {
  const content = [
    { type: "thinking", thinking: "private reasoning", signature: "" },
    { type: "text", text: ANSWER },
    { type: "tool_use", id: "toolu_1", name: "weather", input: CITY },
  ];
  const usage = { input_tokens: 10, output_tokens: 5, ...CACHES[model] };
  const whole = { id: "msg_1", type: "message", role: "assistant", model, content, stop_reason: "tool_use", usage };
  const deltas = [
    { type: "thinking_delta", thinking: "private reasoning" },
    { type: "text_delta", text: ANSWER },
    { type: "input_json_delta", partial_json: CALL.arguments },
  ];
  const chunks = [
    { type: "message_start", message: { ...whole, content: [] } },
    ...deltas.flatMap((delta, index) => [
      { type: "content_block_start", index, content_block: content[index] },
      { type: "content_block_delta", index, delta },
    ]),
    { type: "message_delta", delta: { stop_reason: whole.stop_reason }, usage: { output_tokens: usage.output_tokens } },
    { type: "message_stop" },
  ];
  return { whole, chunks };
}

function embeddings({ model, input, encoding_format }) {
  const vector = Float32Array.of(0.25, 0.5);
  const embedding = encoding_format === "base64" ? Buffer.from(vector.buffer).toString("base64") : [...vector];
  const data = [input].flat().map((_, index) => ({ object: "embedding", index, embedding }));
  const tokens = 7 * data.length;
  return { whole: { object: "list", model, data, usage: { prompt_tokens: tokens, total_tokens: tokens } }, chunks: [] };
}

function gemini() {
  const parts = [{ text: ANSWER }, { functionCall: { name: "weather", args: CITY } }];
  const whole = {
    candidates: [{ content: { role: "model", parts }, finishReason: "STOP" }],
    usageMetadata: { promptTokenCount: 10, candidatesTokenCount: 5 },
    modelVersion: "small",
  };
  return { whole, chunks: [whole] };
}

/** OpenAI's count of the input includes the cache, and Anthropic's does not. */
function tokensOf(usage): Tokens {
  const [read, written] = [usage.cache_read_input_tokens ?? 0, usage.cache_creation_input_tokens ?? 0];
  return {
    inputTokens: (usage.prompt_tokens ?? usage.input_tokens) + read + written,
    outputTokens: usage.completion_tokens ?? usage.output_tokens ?? 0,
    cachedInputTokens: (usage.prompt_tokens_details ?? usage.input_tokens_details)?.cached_tokens ?? read,
    cacheWriteTokens: written,
  };
}

/**
 * Each answer, and each chunk of a stream, takes `DELAY_MS`. `bodies` gets the requests as they were sent, and `served`
 * the tokens of each answer but Gemini's.
 */
export function modelServer(test: TestContext, bodies: string[] = [], served: Served[] = []): Promise<string> {
  const routes = Object.entries({
    "/completions": chat,
    "/responses": responses,
    "/embeddings": embeddings,
    "/messages": anthropic,
  });
  return listen(test, async (req, res) => {
    const text = Buffer.concat(await req.toArray()).toString();
    bodies.push(text);
    const body = JSON.parse(text);
    const { whole, chunks } = (routes.find(([path]) => req.url.endsWith(path))?.[1] ?? gemini)(body);
    if ("usage" in whole) served.push({ path: req.url, model: body.model, ...tokensOf(whole.usage) });
    const streamed = body.stream || req.url.includes("alt=sse");
    res.setHeader("content-type", streamed ? "text/event-stream" : "application/json");
    for (const chunk of streamed ? chunks : [whole]) {
      await sleep(DELAY_MS);
      const event = chunk.type ? `event: ${chunk.type}\n` : "";
      res.write(streamed ? `${event}data: ${JSON.stringify(chunk)}\n\n` : JSON.stringify(chunk));
    }
    res.end();
  });
}

/** Fails with the path of each private text in the records. */
export function assertNothingPrivate(t: Telemetry): void {
  const leaks = (value: unknown, path: string): string[] => {
    if (typeof value === "string") return /private[ -]\w+/.test(value) ? [path] : [];
    if (typeof value !== "object" || !value) return [];
    return Object.entries(value).flatMap(([key, inner]) => leaks(inner, `${path}.${key}`));
  };
  const records = t.query({ limit: 1000 });
  assert.notEqual(records.length, 0);
  assert.deepEqual([...new Set(records.flatMap((record) => leaks(record, record.name)))], []);
}
