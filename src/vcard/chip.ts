import type { Random } from '../common/bytes.js';
import type { TouchPolicy } from '../piv/algorithms.js';
import { atLeast } from '../piv/firmware.js';
import { SW } from '../piv/status.js';
import type { Model, Quirks } from './model.js';
import type { CardState } from './state.js';

/** What the PIV applet forgets on a reset. */
export interface Session {
  pinVerified: boolean;
  /** The PIN was verified just now, as policy "always" demands. */
  pinFresh: boolean;
  managementAuthenticated: boolean;
  /** The half-done management authentication: the field that the host must send next, and its value. */
  expected?: { tag: number; value: Buffer } | undefined;
}

/** All that a command handler works on. */
export interface Chip {
  readonly state: CardState;
  readonly model: Model;
  readonly quirks: Quirks;
  readonly random: Random;
  session: Session;
}

/** A command with its chain joined. */
export interface Request {
  ins: number;
  p1: number;
  p2: number;
  data: Buffer;
}

/** Returns the reply's data, or throws a Refusal. */
export type Handler = (chip: Chip, request: Request) => Promise<Buffer> | Buffer;

export const NO_DATA = Buffer.alloc(0);

export class Refusal extends Error {
  readonly status: number;

  constructor(status: number) {
    super(`status ${status.toString(16)}`);
    this.status = status;
  }
}

export function demand(condition: unknown, status: number): asserts condition {
  if (!condition) throw new Refusal(status);
}

export function newSession(): Session {
  return { pinVerified: false, pinFresh: false, managementAuthenticated: false };
}

export function demandManagement({ session }: Chip): void {
  demand(session.managementAuthenticated, SW.notAuthenticated);
}

export function demandTouch({ quirks }: Chip, policy: TouchPolicy): void {
  demand(policy === 'never' || quirks.touched, SW.notAuthenticated);
}

/** A handler that older firmware lacks. */
export function since(major: number, minor: number, handler: Handler): Handler {
  return (chip, request) => {
    demand(atLeast(chip.model.firmware, major, minor), SW.unknownInstruction);
    return handler(chip, request);
  };
}
