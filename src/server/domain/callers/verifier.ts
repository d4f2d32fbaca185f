// Checks signatures against stored keys. A busy server does it on a second thread, where a key that has yet to be
// imported, which costs more than the check itself, holds up no other work.
import { Worker } from 'node:worker_threads';
import { BoundedCache } from '../../../common/bounded-cache.js';
import { messageOf } from '../../../common/errors.js';
import { PACKAGE_ROOT } from '../../../common/package.js';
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
  #wasStarted = false;
  #thread: Worker | undefined;

  constructor(services: VerifierServices) {
    this.#services = services;
  }

  /** `publicKey` is in OpenSSH's form. Undefined unless it made the signature. */
  verify(signed: SignedRequest, publicKey: string): Promise<ReplayIdentity | undefined> {
    if (!this.#thread) {
      if (!this.#wasStarted && this.#isBusy()) this.#start();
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
    const { log, stopping } = this.#services;
    this.#wasStarted = true;
    if (stopping.aborted) return;
    const thread = new Worker(THREAD, { resourceLimits: THREAD_HEAP });
    stopping.addEventListener('abort', () => void thread.terminate());
    thread.on('message', (answers: Answer[] | 'ready') => {
      if (answers === 'ready') this.#thread = thread;
      else for (const answer of answers) this.#take(answer);
    });
    thread.on('error', (error) =>
      log.warn(`signatures are checked on one thread from now on: ${messageOf(error)}`),
    );
    thread.on('exit', () => {
      this.#thread = undefined;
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
