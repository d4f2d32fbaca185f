// Checks signatures against stored keys. A busy server does it on a second thread, where a key that has yet to be
// imported, which costs more than the check itself, holds up no other work.
import { Worker } from 'node:worker_threads';
import { BoundedCache } from '../../../common/bounded-cache.js';
import { uptimeOf } from '../../../common/clock.js';
import { messageOf } from '../../../common/errors.js';
import { PACKAGE_ROOT, VERSION } from '../../../common/package.js';
import { parseSshKey } from '../../../common/crypto/ssh-key.js';
import {
  type ReplayIdentity,
  type SignedRequest,
  verifySignature,
} from '../../../protocol/signature-verify.js';
import type { Uses } from '../uses.js';
import type { Answer, Question } from './verifier-thread.js';

const THREAD = new URL('dist/server/domain/callers/verifier-thread.js', PACKAGE_ROOT);
/** Keys are native memory, which V8 does not count. A small heap makes it collect them soon. */
const THREAD_HEAP = { maxYoungGenerationSizeMb: 2, maxOldGenerationSizeMb: 48 };
const CACHED_KEYS = 1000;
/** Checks in one second. */
const BUSY = 100;
/** Before another thread is tried. What stopped the last, such as a lack of descriptors, may have passed. */
const RESTART_MS = 60_000;

interface Check {
  signed: SignedRequest;
  publicKey: string;
  resolve: (replay: ReplayIdentity | undefined | Promise<ReplayIdentity | undefined>) => void;
}

type VerifierServices = Uses<'clock' | 'log' | 'stopping'>;

export class Verifier {
  readonly #services: VerifierServices;
  /** By the key's own text, so that nothing in it can go stale. */
  readonly #keys = new BoundedCache(CACHED_KEYS, parseSshKey);
  readonly #pending = new Map<number, Check>();
  readonly #unsent: Question[] = [];
  #lastId = 0;
  #recent = { second: 0, checks: 0 };
  /** The uptime from which a thread may be started. */
  #nextStart = -Infinity;
  #thread: Worker | undefined;

  constructor(services: VerifierServices) {
    this.#services = services;
  }

  /** `publicKey` is in OpenSSH's form. Undefined unless it made the signature. */
  verify(signed: SignedRequest, publicKey: string): Promise<ReplayIdentity | undefined> {
    if (!this.#thread) {
      if (this.#isBusy() && uptimeOf(this.#services.clock) >= this.#nextStart) this.#start();
      return this.#verifyHere(signed, publicKey);
    }
    return new Promise((resolve) => {
      const id = ++this.#lastId;
      this.#pending.set(id, { signed, publicKey, resolve });
      const [text, signature] = [signed.text.toString('latin1'), signed.signature.toString('latin1')];
      this.#ask([id, publicKey, signed.algorithm, signed.covered.join(' '), text, signature]);
    });
  }

  /** Those of one turn go in one message. */
  #ask(question: Question): void {
    if (this.#unsent.push(question) === 1)
      process.nextTick(() => this.#thread?.postMessage(this.#unsent.splice(0)));
  }

  #verifyHere(signed: SignedRequest, publicKey: string): Promise<ReplayIdentity | undefined> {
    return new Promise((resolve) => resolve(verifySignature(signed, this.#keys.get(publicKey))));
  }

  #isBusy(): boolean {
    const second = Math.floor(this.#services.clock.now() / 1000);
    if (second !== this.#recent.second) this.#recent = { second, checks: 0 };
    return ++this.#recent.checks >= BUSY;
  }

  #start(): void {
    const { clock, log, stopping } = this.#services;
    if (stopping.aborted) return;
    const warn = (why: unknown) =>
      log.warn(`signatures are checked on one thread for now: ${messageOf(why)}`);
    const tryLater = () => (this.#nextStart = uptimeOf(clock) + RESTART_MS);
    let thread: Worker;
    try {
      thread = new Worker(THREAD, { resourceLimits: THREAD_HEAP });
    } catch (error) {
      warn(error);
      tryLater();
      return;
    }
    this.#nextStart = Infinity;
    const end = () => void thread.terminate();
    stopping.addEventListener('abort', end);
    thread.on('message', (message: Answer[] | string) => {
      if (typeof message !== 'string') for (const answer of message) this.#take(answer);
      else if (message === VERSION) this.#thread = thread;
      else {
        // Its answers may mean something else.
        warn('kbm has been upgraded, and the server has yet to be restarted');
        end();
      }
    });
    thread.on('error', warn);
    thread.on('exit', () => {
      stopping.removeEventListener('abort', end);
      this.#thread = undefined;
      tryLater();
      for (const id of this.#pending.keys()) this.#take([id, 'failed']);
    });
  }

  #take([id, outcome, replayId = '']: Answer): void {
    const check = this.#pending.get(id);
    this.#pending.delete(id);
    if (outcome === 'forged') check?.resolve(undefined);
    // A failure is repeated here, where it can be thrown as what it is.
    else if (outcome === 'failed') check?.resolve(this.#verifyHere(check.signed, check.publicKey));
    else check?.resolve({ id: Buffer.from(replayId, 'hex'), repeatable: outcome === 'repeatable' });
  }
}
