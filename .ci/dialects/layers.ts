// Two libraries at once, which both report the same call.
import { OpenAIInstrumentation as OpenInference } from "@arizeai/openinference-instrumentation-openai";
import { startActiveObservation } from "@langfuse/tracing";
import { OpenAIInstrumentation as OpenLLMetry } from "@traceloop/instrumentation-openai";
import OpenAI from "openai";
import * as calls from "./calls.ts";

export const program: calls.Program = () => {
  new OpenInference().manuallyInstrument(OpenAI);
  // An instrumentation takes off another's wrapper, unless that is hidden behind a plain function.
  const { prototype } = OpenAI.Chat.Completions;
  const { create } = prototype;
  prototype.create = function (...args) {
    return create.apply(this, args);
  };
  new OpenLLMetry().manuallyInstrument(OpenAI);

  return {
    "chat-twice": (url) => calls.chat(calls.openai(url)),
    "chat-thrice": (url) =>
      startActiveObservation(
        "ask",
        async (generation) => {
          const { model, usage } = await calls.chat(calls.openai(url));
          generation.update({ model, usageDetails: { input: usage.prompt_tokens, output: usage.completion_tokens } });
        },
        { asType: "generation" },
      ),
  };
};
