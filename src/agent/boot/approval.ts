// Waiting for an operator. A job that is refused its PIN ends, and lets go of the node's lock. Once the request
// is decided the job runs again from the start, as after a power cut, so it never acts on what it saw before.
import { explain, hasCode, KbmError, toError } from '../../common/errors.js';
import type { ReleaseRequest } from '../../protocol/schemas/release.js';
import { Approvals, type Pending } from '../card/approvals.js';
import type { NodeContext } from '../context.js';

/** Each poll costs one signature by the card. */
const POLL_SECONDS = 300;
/** The least time from one poll to the next, whatever a server answers. */
const PAUSE_MS = 1000;

function denied({ id, expires }: ReleaseRequest): KbmError {
  return new KbmError('RequestDenied', `an operator denied request ${id}`, {
    hint: `The card may ask again at ${expires ?? 'a later time'}, or once an operator has set its policy anew.`,
  });
}

/** Returns when the PIN is worth asking for again. An outage, which may be why the node rebooted, does not end it. */
async function awaitDecision(
  context: Pick<NodeContext, 'api' | 'signal' | 'clock' | 'progress'>,
  { card, id }: Pending,
  isRepeat: boolean,
): Promise<void> {
  const { clock, signal } = context;
  const api = await context.api();
  let isCutOff = false;
  if (isRepeat) await clock.sleep(PAUSE_MS, signal);
  for (;;) {
    const started = clock.now();
    try {
      const request = await api.release.getRequest(
        id,
        { wait: POLL_SECONDS },
        { signer: card.signer, signal },
      );
      if (request?.state === 'DENIED') throw denied(request);
      if (request?.state !== 'PENDING') return;
      isCutOff = false;
    } catch (error) {
      // The request or its card is gone, and asking for the PIN tells which.
      if (hasCode(error, 'InvalidCredentials')) return;
      if (!hasCode(error, 'ServerUnreachable')) throw error;
      if (!isCutOff) context.progress(`Still waiting, but ${explain(error)}`);
      isCutOff = true;
    }
    if (clock.now() - started < PAUSE_MS) await clock.sleep(PAUSE_MS, signal);
  }
}

function resultOf<T>(outcome: PromiseSettledResult<T>): T {
  if (outcome.status === 'rejected') throw toError(outcome.reason);
  return outcome.value;
}

export type OnWaiting = (message: string, requestId: string) => void;

/** The same context, but a job under its lock waits whenever the server wants an operator's approval. */
export function waitingForApproval(
  context: NodeContext,
  onWaiting: OnWaiting = (message) => context.progress(message),
  approvals = new Approvals(),
): NodeContext {
  /** For all jobs, since those of one boot wait for the same request. */
  let announced: string | undefined;
  const attempt = <T>(job: () => Promise<T>) =>
    context.lock(async () => {
      const [outcome] = await Promise.allSettled([job()]);
      return { outcome, pending: approvals.takePending() };
    });

  async function lock<T>(job: () => Promise<T>, giveUp?: AbortSignal): Promise<T> {
    for (let awaited: string | undefined; ; ) {
      const { outcome, pending } = await attempt(job);
      if (!pending) return resultOf(outcome);
      const { id, card } = pending;
      const progress = (message: string) => onWaiting(message, id);
      if (id !== announced) progress(`Waiting for an operator to approve request ${id} of card ${card.guid}`);
      const isRepeat = id === awaited;
      announced = awaited = id;
      const signal = AbortSignal.any([giveUp, context.signal].filter((each) => each !== undefined));
      try {
        await awaitDecision({ ...context, signal, progress }, pending, isRepeat);
      } catch (error) {
        if (giveUp?.aborted) return resultOf(outcome);
        throw error;
      }
    }
  }

  return { ...context, approvals, lock };
}
