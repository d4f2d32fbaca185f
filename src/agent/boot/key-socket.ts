// crypttab names a socket as the key file. systemd-cryptsetup connects from an address that holds the volume's name,
// and takes what it reads as the passphrase. An empty answer leads it to the prompt; a reset would fail the volume.
import { once, setMaxListeners } from 'node:events';
import { createServer, type ListenOptions, type Socket } from 'node:net';
import { explain, hasCode, KbmError } from '../../common/errors.js';
import type { Logger } from '../../common/log.js';
import { isPeerOurUser, peerAddress } from '../../common/native.js';
import type { CommandRunner } from '../../volume/runner.js';
import type { NodeLock } from '../context.js';
import { type BootVolume, type Crypttab, KEY_SOCKET } from './crypttab.js';
import { type BootContext, KeyBroker } from './key-broker.js';
import { watchPrompt } from './prompt-watch.js';

export interface KeySocketOptions {
  crypttab: Pick<Crypttab, 'path' | 'volumes'>;
  /** Seconds until the passphrase is asked for. 0 is never. */
  timeout: number;
  run: CommandRunner;
  log: Pick<Logger, 'info' | 'warn'>;
  showStatus(status: string): void;
}

/** The socket that systemd has passed to this process, if any. */
export function inheritedSocket(env: NodeJS.ProcessEnv, pid: number): { fd: number } | undefined {
  return env.LISTEN_PID === String(pid) && Number(env.LISTEN_FDS) > 0 ? { fd: 3 } : undefined;
}

function nameAskedFor(socket: Socket): string {
  if (!isPeerOurUser(socket)) throw new KbmError('BadKeyRequest', 'another user asked for a key');
  const [, name] = /^\0[0-9a-f]+\/cryptsetup\/([^/]+)$/.exec(peerAddress(socket)) ?? [];
  if (!name)
    throw new KbmError('BadKeyRequest', 'a key was asked for by something other than systemd-cryptsetup');
  return name;
}

export class KeySocket {
  readonly #broker: KeyBroker;
  /** By name, what ends the request or the watch on its prompt. A newer request takes the place of either. */
  readonly #current = new Map<string, AbortController>();
  /** Those that have been given their key. If a second one fails too, the prompt stays. */
  readonly #served = new Set<string>();
  #waitingFor: string | undefined;

  constructor(
    private readonly context: BootContext,
    private readonly options: KeySocketOptions,
  ) {
    setMaxListeners(0, context.signal);
    this.#broker = new KeyBroker(context, {
      timeout: options.timeout,
      allOpen: () => this.#allOpen(),
      onWaiting: (obstacle) => this.#tellWaiting(explain(obstacle)),
    });
  }

  /** The node's lock, for jobs that give way. systemd reads a header before it asks, so none may change while it waits. */
  readonly lockWhenIdle: NodeLock = async (job, giveUp) => {
    await this.#broker.idle();
    return this.context.lock(job, giveUp);
  };

  /** Serves until the context's signal aborts. */
  async listen(where: ListenOptions | { fd: number }): Promise<void> {
    // Prompts may be up from before we started.
    for (const each of await this.#volumes()) void this.#watch(each, true, this.#begin(each.name));
    // systemd closes its side for writing as soon as it has connected.
    const server = createServer({ allowHalfOpen: true }, (socket) => void this.#answer(socket));
    await once(server.listen(where), 'listening');
    server.on('error', (error) => this.options.log.warn(explain(error)));
    if (this.context.signal.aborted) server.close();
    else this.context.signal.addEventListener('abort', () => server.close());
  }

  #volumes(): Promise<BootVolume[]> {
    return this.options.crypttab.volumes().catch((error: unknown) => {
      this.options.log.warn(explain(error));
      return [];
    });
  }

  async #allOpen(): Promise<boolean> {
    for (const { volume } of await this.#volumes())
      if (!(await volume.isOpen().catch(() => false))) return false;
    return true;
  }

  #tellWaiting(reason: string): void {
    if (reason === this.#waitingFor) return;
    this.#waitingFor = reason;
    this.options.log.warn(`the boot is waiting: ${reason}`);
    this.options.showStatus(`Waiting: ${reason}`);
  }

  #begin(name: string): AbortSignal {
    const controller = new AbortController();
    this.#current.get(name)?.abort();
    this.#current.set(name, controller);
    return AbortSignal.any([controller.signal, this.context.signal]);
  }

  async #answer(socket: Socket): Promise<void> {
    // A peer that has gone needs no answer. Unread input would turn our close into a reset.
    socket.on('error', () => undefined).resume();
    try {
      const name = nameAskedFor(socket);
      const asking = (await this.#volumes()).find((each) => each.name === name);
      if (!asking) {
        const problem = `${this.options.crypttab.path} has no volume "${name}" with the key file ${KEY_SOCKET}`;
        throw new KbmError('BadKeyRequest', problem);
      }
      await this.#deliver(socket, asking);
    } catch (error) {
      this.options.log.warn(explain(error));
      socket.destroySoon();
    }
  }

  async #deliver(socket: Socket, asking: BootVolume): Promise<void> {
    const { name, volume } = asking;
    const signal = this.#begin(name);
    let mayRetry: boolean;
    try {
      const key = await this.#broker.keyOf(volume, signal);
      socket.write(key, () => key.fill(0));
      this.options.log.info({ volume: volume.name, mapping: name }, 'key given to systemd');
      // The header may have changed after systemd read it.
      mayRetry = !this.#served.has(name);
      this.#served.add(name);
    } catch (error) {
      if (!signal.aborted)
        this.options.log.warn(
          { volume: volume.name, mapping: name },
          `left to the passphrase: ${explain(error)}`,
        );
      // A link may yet move from a copy to the volume.
      mayRetry = hasCode(error, 'BootTimeout', 'AmbiguousVolume', 'OnlyCopies');
    }
    this.#waitingFor = undefined;
    socket.destroySoon();
    await this.#watch(asking, mayRetry, signal);
  }

  async #watch(watched: BootVolume, mayRetry: boolean, signal: AbortSignal): Promise<void> {
    const about = { volume: watched.volume.name, mapping: watched.name };
    try {
      if (await watchPrompt({ ...this.context, signal }, this.options.run, watched, mayRetry))
        this.options.log.info(about, 'passphrase prompt withdrawn');
    } catch (error) {
      if (!signal.aborted) this.options.log.warn(about, explain(error));
    }
  }
}
