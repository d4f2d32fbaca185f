import { type ChildProcess, fork } from 'node:child_process';
import { PACKAGE_ROOT } from '../common/package.js';
import { helperFailed, noAnswer, pcscError } from './pcsc-errors.js';
import type { HelperReply, HelperRequest } from './pcsc-messages.js';

const HELPER = new URL('dist/piv/pcsc-helper.js', PACKAGE_ROOT);

/** Each use leaves contexts open in pcscd, which allows 200 in all. */
const MAX_USES = 8;
const IDLE_MILLISECONDS = 2000;

/**
 * A child process that runs pcsclite. In our own process it would free contexts only when they are collected,
 * could deadlock or keep us alive when closed, and would block for good on a pcscd that hangs. A child can be
 * killed, which frees everything and makes pcscd reset the card.
 */
export class PcscProcess {
  readonly #child: ChildProcess;
  #settle: ((outcome: HelperReply | Error) => void) | undefined;
  #ended: Error | undefined;
  #uses = 0;

  constructor(socket: string | undefined) {
    this.#child = fork(HELPER, {
      // Other flags, such as --inspect or --eval, are meant for the parent alone.
      execArgv: process.execArgv.filter((flag) => flag === '--jitless'),
      env: { ...process.env, ...(socket && { PCSCLITE_CSOCK_NAME: socket }) },
      serialization: 'advanced',
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    });
    this.#child.on('message', (reply: HelperReply) => this.#settle?.(reply));
    this.#child.on('error', (error) => this.end(helperFailed(error.message)));
    this.#child.on('exit', (code, signal) =>
      this.end(helperFailed(`it ended with ${signal ?? String(code)}`)),
    );
    // Only a request's timer keeps this process alive.
    this.#child.unref();
    this.#child.channel?.unref();
  }

  get ended(): boolean {
    return this.#ended !== undefined;
  }

  get used(): boolean {
    return this.#uses > 0;
  }

  /** Counts one use, and tells whether there may be another. */
  reusable(): boolean {
    return ++this.#uses < MAX_USES && !this.ended;
  }

  /** `reader` names the reader in errors. */
  async call(request: HelperRequest, timeout: number, reader = ''): Promise<HelperReply> {
    if (this.#ended) throw this.#ended;
    if (this.#settle) throw new Error('a card takes one command at a time');
    const timer = setTimeout(() => this.end(noAnswer(timeout)), timeout);
    const outcome = await new Promise<HelperReply | Error>((resolve) => {
      this.#settle = resolve;
      this.#child.send(request);
    }).finally(() => {
      clearTimeout(timer);
      this.#settle = undefined;
    });
    if (outcome instanceof Error) throw outcome;
    if (outcome.error !== undefined) throw pcscError(outcome, reader);
    return outcome;
  }

  end(reason: Error = helperFailed('it was stopped')): void {
    if (this.#ended) return;
    this.#ended = reason;
    if (this.#child.pid !== undefined) this.#child.kill('SIGKILL');
    this.#settle?.(reason);
  }
}

/** Keeps one helper for a moment, so that the steps of one job do not each start their own. */
export class PcscPool {
  readonly #socket: string | undefined;
  #idle: { helper: PcscProcess; timer: NodeJS.Timeout } | undefined;

  constructor(socket: string | undefined) {
    this.#socket = socket;
  }

  take(): PcscProcess {
    const idle = this.#idle;
    this.#idle = undefined;
    clearTimeout(idle?.timer);
    return idle && !idle.helper.ended ? idle.helper : new PcscProcess(this.#socket);
  }

  release(helper: PcscProcess): void {
    if (this.#idle || !helper.reusable()) helper.end();
    else this.#idle = { helper, timer: setTimeout(() => helper.end(), IDLE_MILLISECONDS).unref() };
  }
}
