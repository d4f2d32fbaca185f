// Whether a PIN can be released now. The only way to know is to make the same read and the same writes.
import { setTimeout as sleep } from 'node:timers/promises';
import { Gauge } from 'prom-client';
import { SERVER } from './domain/callers/caller.js';
import { unavailable } from './domain/errors.js';
import { Coalesced } from '../common/coalesced.js';
import type { Uses } from './domain/uses.js';
import { findAuthKeys } from './store/cards.js';
import { rehearseRelease } from './store/rehearsal.js';

/** Anybody may ask, so those who do share a trial, and trials are this far apart. */
const TRIALS_APART_MS = 100;
const PATIENCE_SECONDS = 3;

type ReadinessServices = Uses<'ledger' | 'metrics' | 'stopping' | 'store'>;

export class Readiness {
  readonly #trials = new Coalesced(() => this.#try());
  #rested = Promise.resolve();

  constructor(private readonly services: ReadinessServices) {
    const gauge: Gauge = new Gauge({
      name: 'kbmapi_ready',
      help: '1 if a PIN can be released now, as /ready says.',
      registers: [services.metrics.registry],
      collect: () =>
        this.require().then(
          () => gauge.set(1),
          () => gauge.set(0),
        ),
    });
  }

  /** Throws a refusal that says why not. */
  require(): Promise<void> {
    if (this.services.stopping.aborted) return Promise.reject(unavailable('the server is stopping'));
    return new Promise((resolve, reject) => {
      const late = () => reject(unavailable(`the database has taken no write for ${PATIENCE_SECONDS} s`));
      const timer = setTimeout(late, PATIENCE_SECONDS * 1000);
      void this.#trials
        .run()
        .then(resolve, (cause: unknown) => reject(unavailable('the server cannot use its database', cause)))
        .finally(() => clearTimeout(timer));
    });
  }

  async #try(): Promise<void> {
    const { store, ledger } = this.services;
    await this.#rested;
    this.#rested = sleep(TRIALS_APART_MS);
    await findAuthKeys(store.keyReader, ['']);
    await ledger.change(SERVER, ({ db }) => rehearseRelease(db));
  }
}
