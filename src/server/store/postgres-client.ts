// A pg client that tries more than one way to connect, as libpq does, and whose errors quote no password.
import { EventEmitter } from 'node:events';
import pg from 'pg';
import { messageOf, toError } from '../../common/errors.js';

export type Attempt = Pick<pg.ClientConfig, 'host' | 'ssl'>;

export interface ConnectionPlan {
  config: pg.ClientConfig;
  /** Asked for each connection. */
  attempts(): Attempt[];
  /** For all attempts together. */
  limitMs: number;
  /** Part of a password may have been taken for the host, the port or a name. */
  isDoubtful: boolean;
}

const NO_TLS = 'The server does not support SSL connections';
const LISTENER_FIELDS = Reflect.ownKeys(new EventEmitter());

const codeOf = (error: Error) => ('code' in error ? String(error.code) : undefined);

/** It keeps the last code, which callers branch on, and no other field or cause. */
function summarise(failures: Error[], isDoubtful: boolean): Error {
  const telling = failures.filter(({ message }) => message !== NO_TLS || failures.length === 1);
  const code = telling.map(codeOf).findLast(Boolean);
  // Node reports a failure on every address of a host as an AggregateError without a message.
  const reasons = telling.map((error) =>
    messageOf(error instanceof AggregateError ? error.errors[0] : error),
  );
  const message = isDoubtful
    ? `${code ?? 'it failed'} (the details could show part of a password: escape any / ? # @ in it)`
    : [...new Set(reasons)].join('; then ');
  return Object.assign(new Error(message), code && { code });
}

export function clientFor(plan: ConnectionPlan): typeof pg.Client {
  return class extends pg.Client {
    readonly #config: pg.ClientConfig;
    #hasTried = false;

    constructor(options?: string | pg.ClientConfig) {
      const config = { ...(options as pg.ClientConfig | undefined), ...plan.config };
      super({ ...config, ssl: true });
      this.#config = config;
    }

    override connect(): Promise<pg.Client>;
    override connect(callback: (error: Error, client: pg.Client) => void): void;
    override connect(callback?: (error: Error, client: pg.Client) => void): Promise<pg.Client> | undefined {
      const connected = this.#hasTried ? super.connect() : this.#tryInTurn();
      if (!callback) return connected;
      connected.then(
        () => callback(null as never, this),
        (error: unknown) => callback(toError(error), this),
      );
    }

    async #tryInTurn(): Promise<pg.Client> {
      this.#hasTried = true;
      const limitMs = Math.min(plan.limitMs, this.#config.connectionTimeoutMillis || Infinity);
      const deadline = performance.now() + limitMs;
      const failures: Error[] = [];
      for (const attempt of this.#attempts()) {
        const left = Math.max(1, deadline - performance.now());
        this.#becomeNew({
          ...this.#config,
          ...attempt,
          connectionTimeoutMillis: left === Infinity ? 0 : left,
        });
        try {
          await super.connect();
          return this;
        } catch (thrown) {
          const error = toError(thrown);
          failures.push(error);
          // We hung up ourselves: time is up, or the server is stopping.
          const { destroyed, readableEnded } = this.connection.stream;
          if (destroyed && !readableEnded && !codeOf(error)) break;
        }
      }
      this.connection.stream.destroy();
      throw summarise(failures, plan.isDoubtful);
    }

    #attempts(): Attempt[] {
      try {
        return plan.attempts();
      } catch (error) {
        // As after any other failure, for whoever keeps a list of open clients.
        this.emit('end');
        throw error;
      }
    }

    /** A pg client connects once, and a pool holds on to the one it made. So this one takes a new one's state. */
    #becomeNew(config: pg.ClientConfig): void {
      this.connection.removeAllListeners().on('error', () => undefined);
      this.connection.stream.destroy();
      const fresh = new pg.Client(config);
      for (const field of LISTENER_FIELDS) Reflect.deleteProperty(fresh, field);
      Object.assign(this, fresh);
    }
  };
}
