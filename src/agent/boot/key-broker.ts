import { explain, KbmError, toError } from '../../common/errors.js';
import type { Volume } from '../../volume/volume.js';
import type { NodeContext } from '../context.js';
import { VolumeKeys, notEnrolled } from '../keys/volume-keys.js';
import { recoveredKeyOf } from './recovered.js';
import { isWorthWaitingFor, retryDelay, whenTimeIsUp } from './waiting.js';

/** How long keys are kept after the last request, for disks that are slower to appear. */
const LINGER_MS = 15_000;
const POLL_MS = 100;
const POLLS_PER_CHECK = 5;
const RECOVERY_POLL_MS = 1000;

export type BootContext = NodeContext & { signal: AbortSignal };

export interface BrokerOptions {
  /** Seconds that a request waits for the card and the server. 0 is for ever. */
  timeout: number;
  /** Whether every volume that could ask is open, so that there is nothing to keep the keys for. */
  allOpen(): Promise<boolean>;
  onWaiting(obstacle: unknown): void;
}

interface Request {
  volume: Volume;
  resolve(key: Buffer): void;
  reject(error: Error): void;
  /** Why the last try failed. */
  obstacle?: unknown;
}

/** Refuses at once what no card or server could help with. */
async function ownEboxes(volume: Volume) {
  const state = await volume.inspect();
  // pivy's ebox holds the volume key, and systemd takes only the passphrase of a slot.
  if (!state.active && !state.staged) throw notEnrolled(volume, state);
  return { ...state, foreign: [] };
}

/** Fetches the keys of volumes that ask at about the same time with one PIN release and one card operation. */
export class KeyBroker {
  readonly #pending = new Set<Request>();
  #working: Promise<void> | undefined;
  /** Ends a wait for an approval that a recovery has made needless. */
  #needless = new AbortController();

  constructor(
    private readonly context: BootContext,
    private readonly options: BrokerOptions,
  ) {}

  /** The caller wipes the key. Throws BootTimeout, or whatever waiting would not mend. */
  async keyOf(volume: Volume, signal: AbortSignal): Promise<Buffer> {
    await ownEboxes(volume);
    const recovered = await this.#recoveredKeyOf(volume);
    if (recovered) return recovered;
    signal.throwIfAborted();
    const settled = new AbortController();
    return new Promise<Buffer>((resolve, reject) => {
      const request: Request = { volume, resolve, reject };
      settled.signal.addEventListener('abort', () => this.#pending.delete(request));
      signal.addEventListener('abort', () => reject(toError(signal.reason)), { signal: settled.signal });
      whenTimeIsUp(this.context.clock, this.options.timeout, settled.signal, () =>
        reject(this.#timedOut(request)),
      );
      this.#pending.add(request);
      this.#awaitRecovery(request, settled.signal).catch(() => undefined);
      this.#working ??= this.#work();
    }).finally(() => settled.abort());
  }

  /** Resolves once no volume is waiting for its key or about to use it. */
  async idle(): Promise<void> {
    await this.#working;
  }

  /** Whatever is wrong with the volume is left for `#serve` to report. */
  async #recoveredKeyOf(volume: Volume): Promise<Buffer | undefined> {
    const key = await recoveredKeyOf(this.context, volume).catch(() => undefined);
    if (!key || !(await volume.isOpen().catch(() => true))) return key;
    key.fill(0);
    return undefined;
  }

  /** Apart from `#work`, which may be held up for minutes by the lock, the server or an operator. */
  async #awaitRecovery(request: Request, settled: AbortSignal): Promise<void> {
    if (!this.context.handover) return;
    const signal = AbortSignal.any([settled, this.context.signal]);
    let key: Buffer | undefined;
    while (!key) {
      await this.context.clock.sleep(RECOVERY_POLL_MS, signal);
      key = await this.#recoveredKeyOf(request.volume);
    }
    if (this.#pending.delete(request)) request.resolve(key);
    else key.fill(0);
    if (this.#pending.size === 0) this.#needless.abort();
  }

  #timedOut({ obstacle }: Request): KbmError {
    const reason = obstacle === undefined ? 'the card or the server is slow to answer' : explain(obstacle);
    return new KbmError('BootTimeout', `no key after ${this.options.timeout} s: ${reason}`, {
      cause: obstacle,
    });
  }

  async #work(): Promise<void> {
    const { clock, signal } = this.context;
    for (let failures = 0; this.#pending.size > 0 && !signal.aborted; failures++) {
      this.#needless = new AbortController();
      // Holding the lock until the volumes are open keeps a rotation from retiring a key that is on its way.
      await this.context
        .lock(() => this.#session(), this.#needless.signal)
        .catch((error: unknown) => this.#pending.forEach((request) => this.#fail(request, error)));
      const [waiting] = this.#pending;
      if (waiting?.obstacle === undefined) continue;
      this.options.onWaiting(waiting.obstacle);
      await clock.sleep(retryDelay(failures), signal).catch(() => undefined);
    }
    this.#working = undefined;
  }

  /** Tries each request once, including those that arrive while the keys are kept. */
  async #session(): Promise<void> {
    const volumeKeys = new VolumeKeys(this.context);
    const tried = new Set<Request>();
    try {
      for (let pollsLeft = 0; ; ) {
        const request = [...this.#pending].find((each) => !tried.has(each));
        if (request) {
          tried.add(request);
          if (await this.#serve(request, volumeKeys)) pollsLeft = LINGER_MS / POLL_MS;
        } else {
          if (pollsLeft === 0) return;
          if (--pollsLeft % POLLS_PER_CHECK === 0 && (await this.options.allOpen())) return;
          await this.context.clock.sleep(POLL_MS, this.context.signal);
        }
      }
    } finally {
      await volumeKeys.wipe();
    }
  }

  async #serve(request: Request, volumeKeys: VolumeKeys): Promise<boolean> {
    const { volume } = request;
    try {
      if (await volume.isOpen()) throw new KbmError('AlreadyOpen', `${volume.name} is open already`);
      const { key } = await volumeKeys.keyOf(volume, await ownEboxes(volume));
      if (this.#pending.delete(request)) request.resolve(Buffer.from(key));
      return true;
    } catch (error) {
      this.#fail(request, error);
      return false;
    }
  }

  #fail(request: Request, error: unknown): void {
    request.obstacle = error;
    if (isWorthWaitingFor(error)) return;
    this.#pending.delete(request);
    request.reject(toError(error));
  }
}
