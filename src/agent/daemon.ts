import { backOff, jitter } from '../common/back-off.js';
import { explain, hasCode } from '../common/errors.js';
import type { Logger } from '../common/log.js';
import type { Volume } from '../volume/volume.js';
import { CARD_ABSENT } from './card/access.js';
import { explainUnknownCard, NodeCard } from './card/node-card.js';
import type { NodeContext } from './context.js';
import { whyHeld } from './rotation/converge.js';
import { isStillInSync, type SyncResult, sync, type VolumeFailure } from './rotation/sync.js';
import { unlock } from './boot/unlock.js';

const POLL_SECONDS = 300;
const FIRST_DELAY_MS = 500;
/** For what mends by itself, such as a late network. It bounds how long a boot lags behind the mending. */
const TRANSIENT_DELAYS = { first: FIRST_DELAY_MS, longest: 15_000 };
/** For what needs a person, where each try may release a PIN. */
const LASTING_DELAYS = { first: FIRST_DELAY_MS, longest: 300_000 };

export const TRANSIENT = [
  ...CARD_ABSENT,
  'ServerUnreachable',
  'ServiceUnavailable',
  'VolumeNotFound',
  'NoZfsModule',
];

export interface DaemonOptions {
  /** Asked each round, so that a disk that appears later is seen. */
  volumes(): Promise<Volume[]>;
  /** Whether it is the daemon's job to open this volume, and not systemd's. */
  shouldOpen(volume: Volume): Promise<boolean>;
  log: Pick<Logger, 'info' | 'warn'>;
  /** One line for the service manager. */
  showStatus(status: string): void;
}

interface Problem {
  /** A volume's name, or undefined for the node as a whole. */
  subject?: string;
  error: unknown;
}

const problemOf = ({ volume, error }: VolumeFailure): Problem => ({ subject: volume.name, error });

class Daemon {
  /** What was last logged, so that a problem appears once when it starts and once when it ends. */
  #logged = new Set<string>();
  /** Opened once. One that an operator closes afterwards stays closed. */
  readonly #opened = new Set<string>();
  #failedRounds = 0;

  constructor(
    private readonly context: NodeContext & { signal: AbortSignal },
    private readonly options: DaemonOptions,
  ) {}

  async run(): Promise<void> {
    for (;;) {
      const problems: Problem[] = [];
      let synced: SyncResult | undefined;
      try {
        const volumes = await this.options.volumes();
        problems.push(...(await this.#open(volumes)));
        synced = await this.#sync(volumes);
        problems.push(...synced.failures.map(problemOf));
        if (synced.target.hold) problems.push({ error: whyHeld(synced.target.hold) });
        if (problems.length === 0) await this.#rest(synced);
      } catch (error) {
        problems.push({ error });
      }
      this.context.signal.throwIfAborted();
      if (problems.length > 0) await this.#backOff(problems, synced);
    }
  }

  async #stillClosed(volumes: Volume[]): Promise<Volume[]> {
    const closed: Volume[] = [];
    for (const volume of volumes) {
      if (!this.#opened.has(volume.name) && (await this.options.shouldOpen(volume))) closed.push(volume);
    }
    return closed;
  }

  async #open(volumes: Volume[]): Promise<Problem[]> {
    const problems: Problem[] = [];
    for (const result of await unlock(this.context, await this.#stillClosed(volumes))) {
      const volume = result.volume.name;
      if (result.outcome !== 'failed') this.options.log.info({ volume }, `volume ${result.outcome}`);
      // No number of tries gives the kernel a device-mapper, and each would release the PIN.
      else if (hasCode(result.error, 'NoDeviceMapper'))
        this.options.log.warn({ volume }, explain(result.error));
      else {
        problems.push(problemOf(result));
        continue;
      }
      this.#opened.add(volume);
    }
    return problems;
  }

  async #sync(volumes: Volume[]): Promise<SyncResult> {
    const result = await sync(this.context, volumes);
    const { active, staged, hold } = result.target;
    const tokens = { active: hold ? undefined : active.tokenUuid, staged: staged?.tokenUuid };
    for (const { name } of result.changed)
      this.options.log.info({ volume: name, ...tokens }, 'volume resealed');
    // A new object for the same card, so that no PIN stays referenced while we wait.
    return { ...result, card: new NodeCard(this.context, result.card.identity) };
  }

  /** Whether the server wants something new, waiting up to `seconds` for that. */
  async #hasChanged({ card, target }: SyncResult, seconds: number): Promise<boolean> {
    const started = this.context.clock.now();
    const api = await this.context.api();
    const query = { renew: true, version: target.version, wait: seconds };
    try {
      if (
        await api.hasNewDesiredState(card.guid, query, { signer: card.signer, signal: this.context.signal })
      )
        return true;
    } catch (error) {
      throw explainUnknownCard(error, card.guid);
    }
    // A server that is shutting down answers early. That must not become a busy loop.
    const waited = this.context.clock.now() - started;
    if (waited < seconds * 500) await this.#sleep(Math.min(seconds * 1000, 2000));
    return false;
  }

  /** Returns when there is work again. */
  async #rest(synced: SyncResult): Promise<void> {
    this.#logChanges([]);
    this.options.showStatus('Up to date');
    // The spread keeps a fleet that booted together from polling together for ever.
    while (!(await this.#hasChanged(synced, Math.ceil(jitter(POLL_SECONDS, this.context.random, 0.8))))) {
      this.#failedRounds = 0;
      const volumes = await this.options.volumes();
      if ((await this.#stillClosed(volumes)).length > 0 || !(await isStillInSync(volumes, synced))) return;
    }
    this.#failedRounds = 0;
  }

  async #backOff(problems: Problem[], synced: SyncResult | undefined): Promise<void> {
    this.#logChanges(problems);
    this.options.showStatus(`Waiting: ${explain(problems[0]?.error)}`);
    const isTransient = problems.some(({ error }) => hasCode(error, ...TRANSIENT));
    const delay = backOff(isTransient ? TRANSIENT_DELAYS : LASTING_DELAYS, this.#failedRounds++);
    if (!synced || delay < 4000) return this.#sleep(delay);
    // One broken volume must not keep the others from a rotation.
    await this.#hasChanged(synced, Math.ceil(jitter(delay, this.context.random) / 1000)).catch(() =>
      this.#sleep(FIRST_DELAY_MS),
    );
  }

  #logChanges(problems: Problem[]): void {
    const now = new Set<string>();
    const ofVolumes = new Set(problems.filter(({ subject }) => subject).map(({ error }) => explain(error)));
    for (const { subject, error } of problems) {
      const message = explain(error);
      const name = `${subject ?? ''} ${message}`;
      const isNews =
        !this.#logged.has(name) && !now.has(name) && (subject !== undefined || !ofVolumes.has(message));
      if (isNews) this.options.log.warn({ volume: subject }, message);
      now.add(name);
    }
    if (now.size === 0 && this.#logged.size > 0) this.options.log.info('all is well again');
    this.#logged = now;
  }

  #sleep(milliseconds: number): Promise<void> {
    return this.context.clock.sleep(jitter(milliseconds, this.context.random), this.context.signal);
  }
}

/** Opens the node's volumes and keeps them at the server's desired state, until the signal aborts. Never enrols. */
export async function runDaemon(
  context: NodeContext & { signal: AbortSignal },
  options: DaemonOptions,
): Promise<void> {
  try {
    await new Daemon(context, options).run();
  } catch (error) {
    if (!context.signal.aborted) throw error;
  }
}
