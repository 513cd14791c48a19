// The README, and its parts that checks run.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "../tools.mjs";

export const README: string = readFileSync(join(ROOT, "README.md"), "utf8");

/** The code in each fenced block of this language. */
export function blocks(language: string, text: string = README): string[] {
  return [...text.matchAll(new RegExp(`^\`{3}${language}\n(.*?)^\`{3}`, "gms"))].map((match) => match[1]);
}

/** The text under the heading that begins with `title`. */
export function section(title: string): string {
  const found = README.split(/^##+ /m).find((text) => text.startsWith(title));
  if (found === undefined) throw new Error(`the README has no section ${title}`);
  return found;
}
