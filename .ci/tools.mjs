// Gets hold of the software that the checks need. Plain JavaScript, since Node 20 runs it.
import { execSync } from "node:child_process";
import { existsSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

export const CI = fileURLToPath(new URL(".", import.meta.url));
export const ROOT = join(CI, "..");
/** Outside the tree, so that a clean clone need not download or build everything again. */
export const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "telemetry-ts");
export const NODE_VERSIONS = {
  compiled: "20.16.0",
  oldest: "22.18.0",
  main: "24.21.0",
  newest: "26.10.0",
};

/**
 * @param {string} args
 * @param {string} cwd
 * @returns {void}
 */
export function npmInstall(args, cwd) {
  execSync(`npm install --prefix . --no-package-lock --no-audit --no-fund --loglevel=error ${args}`, {
    cwd,
    stdio: ["ignore", 2, 2],
  });
}

/**
 * The folder of this name in the cache. On first use `fill` makes its content, which appears whole or not at all.
 * @param {string} name
 * @param {(folder: string) => void} fill
 * @returns {string}
 */
export function cachedFolder(name, fill) {
  const directory = join(CACHE, name);
  if (existsSync(directory)) return directory;
  console.error(`Installing into ${directory}`);
  const partial = `${directory}.${process.pid}`;
  mkdirSync(partial, { recursive: true });
  try {
    fill(partial);
    if (!existsSync(directory)) renameSync(partial, directory);
  } finally {
    rmSync(partial, { recursive: true, force: true });
  }
  return directory;
}

/**
 * The path of a Node binary, installed on first use.
 * @param {string} version
 * @returns {string}
 */
export function nodeBinary(version) {
  const { platform, arch } = process;
  const system = platform === "win32" ? "win" : platform;
  const name = `node-${platform === "darwin" && arch === "arm64" ? "bin-" : ""}${system}-${arch}`;
  const directory = cachedFolder(`${name}-${version}`, (folder) => npmInstall(`${name}@${version}`, folder));
  return join(directory, "node_modules", name, "bin", platform === "win32" ? "node.exe" : "node");
}

/**
 * Installs what the package.json in a folder names, unless that has been done.
 * @param {string} folder
 * @param {string} flags
 * @returns {void}
 */
export function installPeers(folder = CI, flags = "") {
  const wanted = readFileSync(join(folder, "package.json"), "utf8");
  const mark = join(folder, "node_modules", ".installed");
  if (existsSync(mark) && readFileSync(mark, "utf8") === wanted) return;
  npmInstall(`--include=dev ${flags}`, folder);
  writeFileSync(mark, wanted);
}
