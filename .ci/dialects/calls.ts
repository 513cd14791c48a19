// What the programs share: the marked texts, and plain calls of the providers' clients.
import Anthropic from "@anthropic-ai/sdk";
import type { TracerProvider } from "@opentelemetry/api";
import OpenAI from "openai";

/** Something that a user of a library does. It gets the model server's address. */
export type Scenario = (url: string) => Promise<unknown>;
/** Sets a library up. Without a provider, it uses the global one. */
export type Program = (tracerProvider?: TracerProvider) => Record<string, Scenario>;

export const INSTRUCTIONS = "private instructions";
export const PROMPT = "private prompt";
export const CITY = { city: "private argument" };
export const DOCUMENT = { id: "document-1", content: "private document", metadata: { title: "private title" } };

const messages = [{ role: "user" as const, content: PROMPT }];

export const weather = async (_: typeof CITY): Promise<string> => "private result";
export const search = async (_: string): Promise<(typeof DOCUMENT)[]> => [DOCUMENT];

export const openai = (baseURL: string): OpenAI => new OpenAI({ baseURL, apiKey: "none", maxRetries: 0 });

/** This client makes a span of its own for each call, unless `openTelemetry` is false. */
export function anthropic(baseURL: string, openTelemetry: Anthropic["openTelemetry"] | false): Anthropic {
  return new Anthropic({ baseURL, apiKey: "none", maxRetries: 0, openTelemetry });
}

export function chat(client: OpenAI): Promise<OpenAI.ChatCompletion> {
  return client.chat.completions.create({
    model: "small",
    messages: [{ role: "system", content: INSTRUCTIONS }, ...messages],
    prediction: { type: "content", content: "private prediction" },
  });
}

export async function streamChat(client: OpenAI): Promise<unknown> {
  const request = { model: "small", messages, stream_options: { include_usage: true } };
  return Array.fromAsync(await client.chat.completions.create({ ...request, stream: true }));
}

export function respond(client: OpenAI): Promise<unknown> {
  return client.responses.create({ model: "small", instructions: INSTRUCTIONS, input: PROMPT });
}

export function embed(client: OpenAI): Promise<OpenAI.CreateEmbeddingResponse> {
  return client.embeddings.create({ model: "vectors", input: [DOCUMENT.content, PROMPT] });
}

export function message(client: Anthropic, model = "warm"): Promise<Anthropic.Message> {
  return client.messages.create({ model, max_tokens: 9, system: INSTRUCTIONS, messages });
}

export async function streamMessage(client: Anthropic): Promise<unknown> {
  const request = { model: "warm", max_tokens: 9, system: INSTRUCTIONS, messages };
  return Array.fromAsync(await client.messages.create({ ...request, stream: true }));
}
