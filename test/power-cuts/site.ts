// The real server, with a clock that the test moves, a database that can be put back, and a way in that can be cut.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { sql } from 'kysely';
import { systemClock } from '../../src/common/clock.js';
import { buildApp } from '../../src/server/http/app.js';
import { ROUTES } from '../../src/server/http/routes.js';
import { startTestServer } from '../support/server.js';

/** Every signed request adds to these, and no rule about cards or tokens reads them. */
const LOGS = ['audit', 'audit_spans', 'clocks', 'head', 'spent_signatures'];
const LONGER_THAN_ANY_RUN = 2 ** 30;

/** Background jobs, which are the first to sleep, stay asleep: they run when the test lets time pass. */
function stoppedClock() {
  let jobsSignal;
  const clock = {
    time: Date.now(),
    now: () => clock.time,
    async sleep(milliseconds, signal) {
      jobsSignal ??= signal;
      await systemClock.sleep(signal === jobsSignal ? LONGER_THAN_ANY_RUN : milliseconds, signal);
      clock.time += milliseconds;
    },
  };
  return clock;
}

function tablesOf(db) {
  const names = db.prepare("select name from sqlite_master where type = 'table'").pluck().all();
  const tables = names
    .filter((name) => !LOGS.includes(name))
    .map((name) => {
      const select = db.prepare(`select * from ${name}`).raw();
      const insert = db.prepare(`insert into ${name} values (${select.columns().map(() => '?')})`);
      return { select, insert, clear: db.prepare(`delete from ${name}`) };
    });
  return {
    save: () => JSON.stringify(tables.map(({ select }) => select.all())),
    restore: db.transaction((saved) => {
      for (const [index, rows] of JSON.parse(saved).entries()) {
        tables[index].clear.run();
        for (const row of rows) tables[index].insert.run(row);
      }
    }).immediate,
  };
}

export async function startSite() {
  const server = await startTestServer({ clock: stoppedClock(), settings: { listen: 'http://127.0.0.1:0' } });
  // It is the node that loses power, so the server need not wait for its disk.
  await sql`pragma synchronous = off`.execute(server.services.store.writer);
  await server.runJobs();
  const db = new Sqlite(join(server.dir, 'kbmapi.db'));
  db.exec('pragma synchronous = off; pragma foreign_keys = off');
  const app = await buildApp(server.services, ROUTES);
  let power;

  const door = createServer((request, response) => {
    const end = response.end.bind(response);
    const serve = () =>
      new Promise((resolve) => {
        response.end = (...reply) => resolve(reply);
        app.listener(request, response);
      });
    power.step('request', `${request.method} ${request.url.split('?')[0]}`, serve).then(
      (reply) => end(...reply),
      () => request.socket.destroy(),
    );
  });
  // On a busy machine an idle connection would be closed just as it is used again.
  door.keepAliveTimeout = 0;
  await once(door.listen(0, '127.0.0.1'), 'listening');

  return {
    ...server,
    tables: tablesOf(db),
    /** Putting the tables and the time back is no jump of the clock, though to the server it would look like one. */
    trustClock() {
      db.exec(
        `delete from clocks; insert into clocks values (0, ${server.clock.time}, ${server.clock.time})`,
      );
      return server.services.timekeeper.load();
    },
    /** The address for a node that has just started on `supply`. */
    urlFor(supply) {
      power = supply;
      door.closeAllConnections();
      server.logs.length = 0;
      return `http://127.0.0.1:${door.address().port}`;
    },
    close() {
      door.close().closeAllConnections();
      db.close();
    },
  };
}
