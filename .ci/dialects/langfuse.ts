// Langfuse: its wrapper of OpenAI's client, and observations made by hand.

import type Anthropic from "@anthropic-ai/sdk";
import { observeOpenAI } from "@langfuse/openai";
import * as langfuse from "@langfuse/tracing";
import * as calls from "./calls.ts";
import { COST, SESSION } from "./given.ts";

/** Langfuse's usage has no overlaps, so Anthropic's counts go in as they are. */
function generation(client: Anthropic, costDetails?: Record<string, number>): Promise<void> {
  const ask = async (observation: langfuse.LangfuseGeneration): Promise<void> => {
    const { model, content, usage } = await calls.message(client);
    const { input_tokens: input, output_tokens: output, cache_read_input_tokens, cache_creation_input_tokens } = usage;
    const usageDetails = { input, output, cache_read_input_tokens, cache_creation_input_tokens };
    observation.update({ model, input: calls.PROMPT, output: content, usageDetails, costDetails });
  };
  return langfuse.startActiveObservation("ask", ask, { asType: "generation" });
}

export const program: calls.Program = (tracerProvider) => {
  if (tracerProvider) langfuse.setLangfuseTracerProvider(tracerProvider);
  const openai = (url: string) => observeOpenAI(calls.openai(url), { generationMetadata: { note: "private note" } });
  const agent = async (url: string): Promise<unknown> => {
    await langfuse.observe(calls.search, { name: "search", asType: "retriever" })(calls.PROMPT);
    await calls.chat(openai(url));
    return langfuse.observe(calls.weather, { name: "weather", asType: "tool" })(calls.CITY);
  };

  return {
    chat: (url) => calls.chat(openai(url)),
    stream: (url) => calls.streamChat(openai(url)),
    responses: (url) => calls.respond(openai(url)),
    embeddings: async (url) => {
      const observation = langfuse.startObservation("embed", { input: calls.PROMPT }, { asType: "embedding" });
      const { model, usage } = await calls.embed(calls.openai(url));
      observation.update({ model, usageDetails: { input: usage.prompt_tokens } }).end();
    },
    anthropic: (url) => generation(calls.anthropic(url, false)),
    "anthropic-twice": (url) => generation(calls.anthropic(url, { tracerProvider })),
    agent: langfuse.observe(agent, { name: "agent", asType: "agent" }),
    "failed-tool": async () => {
      const observation = langfuse.startObservation("weather", { input: calls.CITY }, { asType: "tool" });
      observation.update({ level: "ERROR", statusMessage: "no such city" }).end();
    },
    session: (url) =>
      langfuse.startActiveObservation("talk", () =>
        langfuse.propagateAttributes({ sessionId: SESSION, metadata: { note: "private note" } }, () =>
          calls.chat(openai(url)),
        ),
      ),
    priced: (url) => generation(calls.anthropic(url, false), { total: COST }),
    "priced-in-parts": (url) => generation(calls.anthropic(url, false), { input: COST / 2, output: COST / 2 }),
  };
};
