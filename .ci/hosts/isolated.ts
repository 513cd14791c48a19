// Large programs that call out on their own: they are installed first, and then run with no network but loopback.
// Importing this starts no test, so a check can use it before it has a scratch folder.
import assert from "node:assert/strict";
import { execFileSync, spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { networkInterfaces } from "node:os";
import { join } from "node:path";
import { cachedFolder, npmInstall } from "../tools.mjs";

const isIsolated = process.env.CHECK_IS_ISOLATED === "1";
const isRoot = process.getuid?.() === 0;

/** Installs the Debian package of each command that is missing. */
export function installCommands(packageByCommand: Record<string, string>): void {
  const isMissing = (command: string): boolean => spawnSync("sh", ["-c", `command -v ${command}`]).status !== 0;
  const packages = Object.entries(packageByCommand).flatMap(([command, name]) => (isMissing(command) ? name : []));
  if (packages.length === 0) return;
  const aptGet = (...args: string[]): void => {
    const command = ["DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq", ...args];
    execFileSync(isRoot ? "env" : "sudo", command, { stdio: ["ignore", "ignore", 2], timeout: 600_000 });
  };
  aptGet("update");
  aptGet("install", "-y", "--no-install-recommends", ...packages);
}

/** The node_modules that holds these packages, installed on first use. None of their install scripts is run. */
export function installPackages(name: string, packages: string[], finish?: (modules: string) => void): string {
  const hash = createHash("sha256").update(packages.join()).digest("hex");
  const directory = cachedFolder(`${name}-${hash.slice(0, 12)}`, (folder) => {
    npmInstall(`--ignore-scripts ${packages.join(" ")}`, folder);
    finish?.(join(folder, "node_modules"));
  });
  return join(directory, "node_modules");
}

/**
 * Runs the calling check again in namespaces of its own, and returns only there. Its network is loopback alone, and
 * every process that it starts ends with it.
 */
export function isolate(limitMs: number): void {
  if (isIsolated) {
    assert.deepEqual(Object.keys(networkInterfaces()), ["lo"]);
    return;
  }
  installCommands({ unshare: "util-linux", ip: "iproute2" });
  const namespaces = [...(isRoot ? [] : ["--map-root-user"]), "--net", "--pid", "--mount-proc", "--kill-child"];
  const check = [process.execPath, ...process.execArgv, ...process.argv.slice(1)];
  const { status, error } = spawnSync(
    "unshare",
    [...namespaces, "sh", "-ec", 'ip link set lo up; "$@"', "sh", ...check],
    {
      env: { ...process.env, CHECK_IS_ISOLATED: "1" },
      stdio: "inherit",
      timeout: limitMs,
      killSignal: "SIGKILL",
    },
  );
  if (error) throw error;
  process.exit(status ?? 1);
}
