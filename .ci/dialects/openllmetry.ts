// OpenLLMetry: its instrumentations of OpenAI and Anthropic, and its helpers, which know only the global provider.
import * as anthropicModule from "@anthropic-ai/sdk";
import { AnthropicInstrumentation } from "@traceloop/instrumentation-anthropic";
import { OpenAIInstrumentation } from "@traceloop/instrumentation-openai";
import * as traceloop from "@traceloop/node-server-sdk";
import OpenAI from "openai";
import * as calls from "./calls.ts";
import { SESSION } from "./given.ts";

export const program: calls.Program = (tracerProvider) => {
  // The helpers record no content before this call. With these options it starts no exporter and fetches no prompts.
  traceloop.initialize({ tracingEnabled: false, traceloopSyncEnabled: false, silenceInitializationMessage: true });
  const [forOpenAI, forAnthropic] = [new OpenAIInstrumentation(), new AnthropicInstrumentation()];
  if (tracerProvider) for (const each of [forOpenAI, forAnthropic]) each.setTracerProvider(tracerProvider);
  forOpenAI.manuallyInstrument(OpenAI);
  // It still wraps the API for completions, which Anthropic's client no longer has.
  const { Messages, Beta } = anthropicModule.Anthropic;
  const Completions = { prototype: { create: (): void => {} } };
  forAnthropic.manuallyInstrument({ ...anthropicModule, Anthropic: { Completions, Messages, Beta } });

  const search = (query: string): Promise<unknown> =>
    traceloop.withVectorDBCall({ vendor: "store", type: "query" }, async ({ span }) => {
      const found = await calls.search(query);
      const results = found.map(({ id, content, metadata }) => ({ ids: id, documents: content, metadata }));
      span.reportResults({ results });
      return found;
    });
  const agent = async (url: string): Promise<unknown> => {
    await traceloop.withTask({ name: "search" }, search, calls.PROMPT);
    await calls.chat(calls.openai(url));
    return traceloop.withTool({ name: "weather" }, calls.weather, calls.CITY);
  };

  return {
    chat: (url) => calls.chat(calls.openai(url)),
    stream: (url) => calls.streamChat(calls.openai(url)),
    responses: (url) => calls.respond(calls.openai(url)),
    anthropic: (url) => calls.message(calls.anthropic(url, false)),
    "anthropic-hot": (url) => calls.message(calls.anthropic(url, false), "hot"),
    "anthropic-twice": (url) => calls.message(calls.anthropic(url, {})),
    "anthropic-stream-twice": (url) => calls.streamMessage(calls.anthropic(url, {})),
    agent: (url) => traceloop.withAgent({ name: "agent" }, agent, url),
    session: (url) =>
      traceloop.withWorkflow({ name: "talk", conversationId: SESSION }, () => calls.chat(calls.openai(url))),
    manual: (url) =>
      traceloop.withLLMCall({ vendor: "openai", type: "chat" }, async ({ span }) => {
        const request = { model: "small", messages: [{ role: "user", content: calls.PROMPT }] };
        span.reportRequest(request);
        const answer = await fetch(`${url}/chat/completions`, { method: "POST", body: JSON.stringify(request) });
        const { model, usage, choices } = await answer.json();
        span.reportResponse({ model, usage, completions: choices });
      }),
  };
};
