// The AI SDK, in its current and its previous major version.
import { createAnthropic } from "@ai-sdk/anthropic";
import { createOpenAI } from "@ai-sdk/openai";
import { LegacyOpenTelemetry, OpenTelemetry } from "@ai-sdk/otel";
import { traceTool } from "@arizeai/openinference-core";
import type { Tracer } from "@opentelemetry/api";
import * as ai7 from "ai";
import * as ai6 from "ai-6";
import { z } from "zod";
import * as calls from "./calls.ts";

type Settings = (model: object) => object;

function scenarios(ai: typeof ai6 | typeof ai7, settings: Settings, tracer?: Tracer): Record<string, calls.Scenario> {
  const openai = (baseURL: string) => createOpenAI({ baseURL, apiKey: "none" });
  const question = (model: object, steps: number, execute = calls.weather): object => ({
    ...settings(model),
    system: calls.INSTRUCTIONS,
    prompt: calls.PROMPT,
    maxOutputTokens: 9,
    tools: { weather: ai.tool({ inputSchema: z.object({ city: z.string() }), execute }) },
    stopWhen: ai.stepCountIs(steps),
  });
  const tracedTool = traceTool(calls.weather, { tracer, name: "weather" });

  return {
    agent: (url) => ai.generateText(question(openai(url).chat("small"), 2)),
    "agent-stream": (url) => ai.streamText(question(openai(url).chat("small"), 2)).text,
    "agent-anthropic": (baseURL) => ai.generateText(question(createAnthropic({ baseURL, apiKey: "none" })("warm"), 1)),
    "agent-tool-twice": (url) => ai.generateText(question(openai(url).chat("small"), 2, (city) => tracedTool(city))),
    embedding: (url) => ai.embed({ ...settings(openai(url).embedding("vectors")), value: calls.DOCUMENT.content }),
    embeddings: (url) =>
      ai.embedMany({ ...settings(openai(url).embedding("vectors")), values: [calls.DOCUMENT.content, calls.PROMPT] }),
  };
}

export const version6: calls.Program = (tracerProvider) => {
  const tracer = tracerProvider?.getTracer("ai");
  // Version 6 takes the newer provider's model once it bears the older number.
  const settings: Settings = (model) => ({
    model: Object.assign(model, { specificationVersion: "v3" }),
    experimental_telemetry: { isEnabled: true, tracer, functionId: "ask", metadata: { note: "private note" } },
  });
  return scenarios(ai6, settings, tracer);
};

function version7With(Integration: typeof OpenTelemetry | typeof LegacyOpenTelemetry): calls.Program {
  return (tracerProvider) => {
    const tracer = tracerProvider?.getTracer("ai");
    const extras = { usage: true, providerMetadata: true, embedding: true, runtimeContext: true, toolChoice: true };
    const integrations = [new Integration({ tracer, ...extras })];
    const telemetry = { integrations, functionId: "ask", includeRuntimeContext: { note: true } };
    return scenarios(ai7, (model) => ({ model, telemetry, runtimeContext: { note: "private note" } }), tracer);
  };
}

export const version7 = version7With(OpenTelemetry);
export const version7Legacy = version7With(LegacyOpenTelemetry);
