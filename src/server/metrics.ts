import { setTimeout as sleep } from 'node:timers/promises';
import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import { droppedLogLines } from '../common/log.js';
import { readHead } from './store/audit.js';
import { countCards } from './store/cards.js';
import { countCardsInDoubt } from './store/doubts.js';
import type { Db } from './store/tables.js';

const PATIENCE_MS = 3000;

export interface Metrics {
  registry: Registry;
  dropped: Counter;
  shed: Counter;
  observe(route: string, status: number, seconds: number): void;
  lastBackup: Gauge;
}

/** No label comes from a request's text, so no client can add series. */
export function createMetrics(db: Db, isPruningHeld: () => boolean): Metrics {
  const registry = new Registry();
  const registers = [registry];
  const requests = new Counter({
    name: 'kbmapi_requests_total',
    help: 'Requests answered. PIN releases are those of GetTokenPin with status 200.',
    labelNames: ['route', 'status'],
    registers,
  });
  const lastBackup = new Gauge({
    name: 'kbmapi_last_backup_timestamp_seconds',
    help: 'When the newest scheduled backup was made: 0 if there is none, and absent without their folder.',
    registers,
  });
  lastBackup.remove();
  const durations = new Histogram({
    name: 'kbmapi_request_duration_seconds',
    help: 'From a complete request to the start of its reply.',
    labelNames: ['route'],
    buckets: [0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10],
    registers,
  });
  new Counter({
    name: 'kbmapi_log_lines_dropped_total',
    help: 'Log lines that standard error did not take.',
    registers,
    collect() {
      this.reset();
      this.inc(droppedLogLines());
    },
  });
  const gauge = (name: string, help: string, read: () => Promise<number>) =>
    new Gauge({
      name,
      help,
      registers,
      async collect() {
        // The other metrics matter most when the database is down.
        const late = sleep(PATIENCE_MS, Number.NaN, { ref: false });
        this.set(await Promise.race([read().catch(() => Number.NaN), late]));
      },
    });
  gauge('kbmapi_cards', 'Registered cards.', () => countCards(db));
  gauge('kbmapi_nodes_ahead', 'Nodes that are further on than the database.', () =>
    countCardsInDoubt(db, 'ahead'),
  );
  gauge('kbmapi_nodes_unconfirmed', 'Nodes that have not said what they hold since a restore.', () =>
    countCardsInDoubt(db, 'unconfirmed'),
  );
  gauge(
    'kbmapi_audit_sequence',
    'The number of the last audit record. It never falls but by a restore.',
    async () => (await readHead(db)).sequence,
  );
  gauge('kbmapi_pruning_held', '1 while this server prunes no records because its clock is in doubt.', () =>
    Promise.resolve(Number(isPruningHeld())),
  );
  gauge('process_resident_memory_bytes', 'Resident memory.', () =>
    Promise.resolve(process.memoryUsage.rss()),
  );
  return {
    registry,
    dropped: new Counter({
      name: 'kbmapi_connections_dropped_total',
      help: 'Connections closed for being past a limit.',
      registers,
    }),
    shed: new Counter({
      name: 'kbmapi_requests_shed_total',
      help: 'Requests refused with 503 to keep time and memory for PINs.',
      registers,
    }),
    observe(route, status, seconds) {
      requests.inc({ route, status });
      durations.observe({ route }, seconds);
    },
    lastBackup,
  };
}
