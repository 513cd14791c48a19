// The page, as `serve` gives it, in headless Chromium.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { it } from "node:test";
import { chromium } from "playwright-core";
import { ROOT } from "../tools.mjs";
import { folder, instance, onPath } from "./support.ts";

const MARKUP = `<img src=x onerror="document.title='ran'"><script>document.title='ran'</script>`;

it("leads from a failed trace to its waterfall, exports a bundle, and shows markup as text", async (test) => {
  const stateRoot = folder();
  const t = instance(test, { stateRoot });
  const charge = () =>
    t.span(MARKUP, { attributes: { order: 42 } }, () => assert.fail(new RangeError("card declined")));
  assert.throws(() => t.span("checkout", charge));
  await t.flush();

  const server = spawn(process.execPath, [join(ROOT, "telemetry.ts"), "serve", "--root", stateRoot], { env: {} });
  test.after(() => server.kill());
  const url = `${await once(server.stdout, "data")}`.trim();
  const browser = await chromium.launch({ executablePath: onPath("chromium") });
  test.after(() => browser.close());
  const page = await browser.newPage({ viewport: { width: 375, height: 700 } });
  const trouble = [];
  page.on("console", (message) => trouble.push(message.text()));
  page.on("request", (request) => request.url().startsWith(url) || trouble.push(request.url()));
  const expectSound = async () => {
    assert.ok((await page.locator("main").innerText()).includes(MARKUP));
    assert.deepEqual([await page.title(), await page.locator("img, script").count(), trouble], ["Telemetry", 0, []]);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 375);
  };

  await page.goto(url);
  await expectSound();
  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  const light = await background();
  await page.emulateMedia({ colorScheme: "dark" });
  assert.notEqual(await background(), light);

  await page.getByRole("region", { name: "Recent failed traces" }).getByRole("link").press("Enter");
  await page.waitForURL(/trace=/);
  await expectSound();
  assert.equal(await page.locator("details svg rect").count(), 2);
  assert.match(await page.locator("details").last().innerText(), /order\s+42.*RangeError: card declined/s);

  await page.getByRole("link", { name: "Telemetry" }).click();
  await page.getByRole("button", { name: "Export a bundle" }).click();
  const [, file] = /^Exported 2 records .* to (.*)$/.exec(await page.getByRole("status").innerText());
  assert.match(readFileSync(file, "utf8"), /"name":"checkout"/);
  await page.getByRole("button", { name: "Prune and vacuum" }).click();
  await page.getByText("and vacuumed the index").waitFor();
  await page.getByLabel("Name", { exact: true }).fill("checkout");
  await page.keyboard.press("Enter");
  await page.waitForURL(/name=checkout/);
  assert.equal(await page.locator("#records tr").count(), 2);
});
