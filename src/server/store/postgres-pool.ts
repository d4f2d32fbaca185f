// Connections on which no wait is endless. A time limit alone cannot tell a dead connection from a long statement,
// such as a migration, so when a reply is late a new connection asks PostgreSQL whether it is still working on it.
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { PostgresPool, PostgresPoolClient } from 'kysely';
import pg from 'pg';
import { hasCode, KbmError } from '../../common/errors.js';

const CONNECT_MS = 5000;
const WAIT_FOR_CONNECTION_MS = 15_000;
const LATE_MS = 3000;
/** For the reply to a statement that ended just as we asked about it. */
const GRACE_MS = 500;
/** For a statement that cannot be asked about, because PostgreSQL takes no further connection. */
const UNSEEN_MS = 60_000;
const IDLE_MS = 120_000;

/** Only the role that logged in may see its statements, and a site may have it take another by default. */
async function askAbout(
  inquirer: pg.Client,
  mark: string,
  what: string,
  condition = 'true',
): Promise<boolean> {
  const results: unknown = await inquirer.query(`
    set local role none;
    select ${what} from pg_stat_activity
    where starts_with(query, ${pg.escapeLiteral(mark)}) and state <> 'idle' and ${condition}`);
  return (results as pg.QueryResult[])[1]?.rowCount !== 0;
}

const AT_WORK = `state = 'active' and wait_event_type is distinct from 'Client'`;
const TOO_MANY_CONNECTIONS = '53300';

export interface PoolOptions {
  size: number;
  /** For a statement that PostgreSQL is seen to be working on. */
  longestMs: number;
  /** Otherwise a standby is refused, even for reading: it may lag, and would be kept when the address moves on. */
  mayBeStandby: boolean;
}

const hangUp = (client: pg.Client, why?: Error) => void client.connection.stream.destroy(why);

const unusable = (why: string) => new KbmError('DatabaseUnavailable', why);

/** A client with a connection time of its own, which pg's pool would take from its time for waiting in line. */
function trackedClient(Client: typeof pg.Client, open: Set<pg.Client>) {
  return class extends Client {
    constructor(config?: pg.ClientConfig) {
      super({ ...config, connectionTimeoutMillis: CONNECT_MS });
      open.add(this);
      // A broken connection fails its statement. Left unheard, its event would end the process.
      this.on('error', () => undefined).on('end', () => open.delete(this));
    }
  };
}

export class WatchedPool implements PostgresPool {
  readonly #open = new Set<pg.Client>();
  readonly #Client: typeof pg.Client;
  readonly #known = new WeakSet<pg.Client>();
  readonly #pool: pg.Pool;

  constructor(
    Client: typeof pg.Client,
    private readonly config: pg.ClientConfig,
    private readonly options: PoolOptions,
  ) {
    this.#Client = trackedClient(Client, this.#open);
    this.#pool = new pg.Pool({
      ...config,
      Client: this.#Client,
      max: options.size,
      connectionTimeoutMillis: WAIT_FOR_CONNECTION_MS,
      idleTimeoutMillis: IDLE_MS,
    }).on('error', () => undefined);
  }

  async connect(): Promise<PostgresPoolClient> {
    const client = await this.#pool.connect();
    // A backend's own number is not to be had through PgBouncer, so its statements carry a mark.
    const mark = `/* kbm ${randomBytes(8).toString('hex')} */ `;
    let hasFailed = false;
    const query = (text: string, values: unknown[] = []) =>
      this.#watch(client, mark, client.query<Record<string, unknown>>(mark + text, values)).catch(
        (error: unknown) => {
          hasFailed = true;
          throw error;
        },
      );
    // One that has failed may lead to a standby, or be left within a transaction. A new one costs little.
    const release = () => client.release(hasFailed);

    if (!this.options.mayBeStandby && !this.#known.has(client)) {
      try {
        const { rows } = await query('show transaction_read_only');
        if (rows[0]?.transaction_read_only !== 'off') throw unusable('it is a standby, or read-only');
      } catch (error) {
        client.release(true);
        throw error;
      }
      this.#known.add(client);
    }
    return { query, release } as unknown as PostgresPoolClient;
  }

  /** Waits for nothing: a database that is stopped would never say goodbye. */
  end(): Promise<void> {
    void this.#pool.end();
    for (const client of this.#open) hangUp(client);
    return Promise.resolve();
  }

  async #watch<T>(client: pg.Client, mark: string, reply: Promise<T>): Promise<T> {
    const started = performance.now();
    const statement = { isAwaited: true };
    const look = async () => {
      const waited = performance.now() - started;
      const inquirer = new this.#Client(this.config);
      const limit = setTimeout(() => hangUp(inquirer), CONNECT_MS);
      const isAtWork = await inquirer
        .connect()
        .then(() => askAbout(inquirer, mark, 'pid', AT_WORK))
        .catch((error: unknown) => hasCode(error, TOO_MANY_CONNECTIONS) && waited < UNSEEN_MS);
      const mayGoOn = isAtWork && waited < this.options.longestMs;
      if (!mayGoOn) await sleep(GRACE_MS);
      if (statement.isAwaited && mayGoOn) timer.refresh();
      else if (statement.isAwaited) {
        hangUp(client, unusable(`PostgreSQL ${isAtWork ? 'took too long' : 'does not answer'}`));
        // It may never hear that we have gone, and may hold the lock that every server needs.
        await askAbout(inquirer, mark, 'pg_terminate_backend(pid)').catch(() => undefined);
      }
      clearTimeout(limit);
      void inquirer.end();
      hangUp(inquirer);
    };
    const timer = setTimeout(() => void look(), LATE_MS);
    try {
      return await reply;
    } finally {
      statement.isAwaited = false;
      clearTimeout(timer);
    }
  }
}
