import type { KbmapiClient } from '../client/client.js';
import type { Random } from '../common/bytes.js';
import type { Clock } from '../common/clock.js';
import type { CardSource } from '../piv/transport.js';
import type { Handover } from './boot/handover.js';
import type { Approvals } from './card/approvals.js';

/** What work with cards needs, on a node or on a holder's laptop. */
export interface CardContext {
  cards: CardSource;
  /** A serial, a GUID or a reader's name. Without it, any card that fits will do. */
  selector?: string | undefined;
  random: Random;
  clock: Clock;
  /** Tells the user of a step that has been taken. */
  progress(message: string): void;
}

/**
 * Runs a job while no other kbm process on the node does. Not re-entrant.
 * A job that needs an operator's approval is run again once that is given, unless `giveUp` aborts first.
 */
export type NodeLock = <T>(job: () => Promise<T>, giveUp?: AbortSignal) => Promise<T>;

/** What a call to the server needs. */
export interface ServerContext {
  /** A function, because some jobs need no server. */
  api(): Promise<KbmapiClient>;
  signal?: AbortSignal | undefined;
}

export interface NodeContext extends CardContext, ServerContext {
  /** A function, because most jobs need no UUID. */
  nodeUuid(): Promise<string>;
  lock: NodeLock;
  /** Digests of PINs that a card has refused. They are never sent again while this process lives. */
  refusedPins: Set<string>;
  /** From `waitingForApproval`. Without it, a PIN that needs approval is a failure like any other. */
  approvals?: Approvals | undefined;
  /** Secrets that outlive this process. Undefined where the kernel has no keyring for us. */
  handover?: Handover | undefined;
  /** Only ever set by a person, who has checked that the server holds the right PIN. */
  useLastTry?: boolean | undefined;
}
