// Why a node is left as it is. An earlier release prints these as they are, so each has its next step.
import type { CardRow } from '../../store/tables.js';
import { Refusal } from '../errors.js';
import { isNodeAhead } from './evidence.js';

const ACCEPT =
  "An operator can see it with 'kbmctl recovery ahead', and settle it by activating the right holders";

export const AHEAD = `the node has other holders than the server has on record, as after a restore from a backup. ${ACCEPT}`;

const UNCONFIRMED = `the server was restored from a backup, and cannot tell whether this node has changed holders since. Run 'kbmadm sync' of a current release on the node. ${ACCEPT}`;

export const whyInDoubt = (card: CardRow) => (isNodeAhead(card) ? AHEAD : UNCONFIRMED);

export const AWAITING_TURN = {
  keep: 'all',
  reason: 'the node is ahead of the server, and waits for its turn in the transition',
} as const;

export const nodeAhead = (reason: string) => new Refusal(409, 'NodeAhead', reason);
