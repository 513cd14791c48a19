// OpenInference: its instrumentations of OpenAI and Anthropic, and its helpers.
import Anthropic from "@anthropic-ai/sdk";
import * as core from "@arizeai/openinference-core";
import { AnthropicInstrumentation } from "@arizeai/openinference-instrumentation-anthropic";
import { OpenAIInstrumentation } from "@arizeai/openinference-instrumentation-openai";
import { context } from "@opentelemetry/api";
import OpenAI from "openai";
import * as calls from "./calls.ts";
import { COST, SESSION } from "./given.ts";

export const program: calls.Program = (tracerProvider) => {
  new OpenAIInstrumentation({ tracerProvider }).manuallyInstrument(OpenAI);
  new AnthropicInstrumentation({ tracerProvider }).manuallyInstrument(Anthropic);
  const tracer = tracerProvider?.getTracer("agent");
  const weather = core.traceTool(calls.weather, { tracer, name: "weather" });
  const search = core.traceRetriever(calls.search, {
    tracer,
    name: "search",
    processOutput: (documents) => core.getRetrieverAttributes({ documents }),
  });
  const agent = async (url: string): Promise<unknown> => {
    await search(calls.PROMPT);
    await calls.chat(calls.openai(url));
    return weather(calls.CITY);
  };
  const toolAttributes = core.getToolAttributes({ name: "weather", parameters: calls.CITY });

  return {
    chat: (url) => calls.chat(calls.openai(url)),
    stream: (url) => calls.streamChat(calls.openai(url)),
    responses: (url) => calls.respond(calls.openai(url)),
    embeddings: (url) => calls.embed(calls.openai(url)),
    anthropic: (url) => calls.message(calls.anthropic(url, false)),
    "anthropic-twice": (url) => calls.message(calls.anthropic(url, {})),
    "anthropic-stream-twice": (url) => calls.streamMessage(calls.anthropic(url, {})),
    agent: core.traceAgent(agent, { tracer, name: "agent" }),
    "named-tool": () => core.traceTool(calls.weather, { tracer, name: "run", attributes: toolAttributes })(calls.CITY),
    session: (url) => {
      let scope = core.setSession(context.active(), { sessionId: SESSION });
      scope = core.setMetadata(scope, { note: "private note" });
      scope = core.setPromptTemplate(scope, { template: "private template {city}", variables: calls.CITY });
      return context.with(scope, () => calls.chat(calls.openai(url)));
    },
    priced: (url) =>
      core.traceLLM(() => calls.chat(calls.openai(url)), {
        tracer,
        name: "ask",
        processOutput: ({ model, usage }) => ({
          ...core.getLLMAttributes({
            modelName: model,
            tokenCount: {
              prompt: usage.prompt_tokens,
              completion: usage.completion_tokens,
              promptDetails: { cacheRead: usage.prompt_tokens_details.cached_tokens },
            },
          }),
          "llm.cost.total": COST,
        }),
      })(),
  };
};
