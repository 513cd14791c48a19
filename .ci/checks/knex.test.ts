// A knex query builder is a thenable that runs its query each time its `then` is called.
import assert from "node:assert/strict";
import { it } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import knex from "knex";
import { instance, spansOf } from "./support.ts";

/** The real knex over a driver that takes 60 ms, and knows only the table `users`. */
function database(test, queries: string[]) {
  class Client extends knex.Client {
    acquireConnection = async () => ({});
    releaseConnection = async () => undefined;
    processResponse = (rows) => rows;
    async _query(_connection, { sql }) {
      queries.push(sql);
      await sleep(60);
      if (!sql.includes("users")) throw new Error("no such table");
      return [{ id: 1 }];
    }
  }
  const db = knex({ client: Client });
  test.after(() => db.destroy());
  return db;
}

const WRAPPERS = { span: (t, fn) => t.span("query", fn), "histogram.time": (t, fn) => t.histogram("query").time(fn) };
for (const [wrapper, wrap] of Object.entries(WRAPPERS)) {
  it(`gets the same builder back from ${wrapper}, and no query starts until it is awaited`, async (test) => {
    const queries = [];
    const builder = database(test, queries)("users").select();
    assert.equal(
      wrap(instance(test), () => builder),
      builder,
    );
    await sleep(20);
    assert.deepEqual(queries, []);
    assert.deepEqual(await builder.where({ id: 1 }), [{ id: 1 }]);
    assert.deepEqual(queries, ['select * from "users" where "id" = ?']);
  });
}

it("times an awaited query, runs it once, and records its error", async (test) => {
  const [t, queries] = [instance(test), []];
  const db = database(test, queries);
  await t.span("found", () => db("users").select()).where({ id: 1 });
  await assert.rejects(async () => await t.span("failed", () => db("orders").select()), /no such table/);
  await t.histogram("query", { unit: "ms" }).time(() => db("users").select());
  await t.flush();
  const [found, failed] = await spansOf(t, 2);
  assert.deepEqual([found.outcome, failed.outcome, queries.length], ["ok", "error", 3]);
  assert.match(failed.message, /no such table/);
  assert.ok(found.durationMs >= 55 && t.query({ type: "metric" })[0].value >= 55);
});
