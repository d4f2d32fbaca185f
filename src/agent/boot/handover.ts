// Secrets that one process leaves for the next, also over the switch of root. They are in the kernel's user keyring,
// which is never swapped and ends with the boot. A key is named kbm:NODE:KIND:DEADLINE:NAME.
import { uptime } from 'node:os';
import { resolve } from 'node:path';
import { sha256 } from '../../common/bytes.js';
import type { Clock } from '../../common/clock.js';
import { addUserKey, eraseKey, listUserKeys, readKey } from '../../common/native.js';

/** How long after its deadline the kernel drops an entry that no kbm process has erased. */
const BACKSTOP_SECONDS = 86_400;
/** A clock that reads earlier than this code was written has yet to be set, and setting it would fire the backstop. */
const EARLIEST_TRUE_TIME = Date.UTC(2026, 11, 1);

type Kind = 'pin' | 'recovered' | 'trial';

interface Entry {
  serial: number;
  kind: string;
  name: string;
  millisecondsLeft: number;
}

/** Deadlines go by the kernel's uptime, which all processes share and which setting the time does not move. */
const sinceBoot = () => Math.round(uptime() * 1000);

export class Handover {
  readonly #prefix: string;

  /** Processes that share a lock file are one node. */
  constructor(
    lockFile: string,
    private readonly clock: Pick<Clock, 'now'>,
  ) {
    this.#prefix = `kbm:${sha256(resolve(lockFile)).toString('hex').slice(0, 16)}:`;
  }

  /** Takes the place of an entry of the same name. Throws SystemCall if the kernel refuses. */
  put(kind: Kind, name: string, secret: Buffer, milliseconds: number): void {
    const isClockSet = this.clock.now() >= EARLIEST_TRUE_TIME;
    const timeout = isClockSet ? Math.ceil(milliseconds / 1000) + BACKSTOP_SECONDS : 0;
    this.erase(kind, name);
    addUserKey(`${this.#prefix}${kind}:${sinceBoot() + milliseconds}:${name}`, secret, timeout);
  }

  /** Reads no secret. */
  list(kind: Kind): Entry[] {
    return this.eraseOverdue().filter((entry) => entry.kind === kind);
  }

  read(kind: Kind, name: string): Buffer | undefined {
    const entry = this.list(kind).find((each) => each.name === name);
    return entry && readKey(entry.serial);
  }

  /** Without a name, all of that kind. */
  erase(kind: Kind, name?: string): void {
    for (const entry of this.list(kind))
      if (name === undefined || entry.name === name) eraseKey(entry.serial);
  }

  /** Returns the entries that are left. */
  eraseOverdue(): Entry[] {
    const entries = this.#entries();
    for (const { serial, millisecondsLeft } of entries) if (millisecondsLeft <= 0) eraseKey(serial);
    return entries.filter(({ millisecondsLeft }) => millisecondsLeft > 0);
  }

  #entries(): Entry[] {
    return (listUserKeys() ?? []).flatMap(({ serial, name: whole }) => {
      if (!whole.startsWith(this.#prefix)) return [];
      const [, kind = '', deadline = 0, name = ''] =
        /^(\w+):(\d+):(.*)$/.exec(whole.slice(this.#prefix.length)) ?? [];
      return { serial, kind, name, millisecondsLeft: Number(deadline) - sinceBoot() };
    });
  }
}

/** Undefined where there is no keyring, as on illumos and in some containers. */
export const openHandover = (lockFile: string, clock: Pick<Clock, 'now'>) =>
  listUserKeys() && new Handover(lockFile, clock);
