// A program that a check starts, watches and stops.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { stripVTControlCharacters } from "node:util";
import type { Env } from "../../telemetry.ts";

export interface Program {
  /** All that it has printed so far, on either stream. */
  output(): string;
  /** Resolves when it has ended. Rejects, with its output, unless the exit code is 0. */
  succeeded(): Promise<void>;
  /** Ends it, and the processes that it has started. */
  stop(): Promise<void>;
}

/** Runs a Node script. Of the caller's environment it gets only PATH, and so no proxy and no telemetry setting. */
export function start(args: string[], cwd: string, env: Env): Program {
  const child = spawn(process.execPath, args, {
    cwd,
    env: { PATH: process.env.PATH, ...env },
    stdio: ["ignore", "pipe", "pipe"],
    detached: true,
  });
  const ended = once(child, "exit");
  let printed = "";
  for (const stream of [child.stdout, child.stderr]) {
    stream.setEncoding("utf8").on("data", (text: string) => {
      printed += text;
    });
  }
  const closed = once(child, "close");
  const output = (): string => stripVTControlCharacters(printed);
  return {
    output,
    async succeeded(): Promise<void> {
      const [code] = await closed;
      if (code !== 0) throw new Error(`${args.join(" ")} ended with ${code}:\n${output()}`);
    },
    async stop(): Promise<void> {
      if (child.pid && child.exitCode === null && child.signalCode === null) process.kill(-child.pid, "SIGKILL");
      await ended;
    },
  };
}
