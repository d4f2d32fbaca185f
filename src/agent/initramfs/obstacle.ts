import { networkInterfaces } from 'node:os';
import { explain, hasCode, messageOf } from '../../common/errors.js';
import { CARD_ABSENT } from '../card/access.js';

/** Every interface that is up has a link-local address, which leads to no server. */
function hasAddress(): boolean {
  return Object.values(networkInterfaces())
    .flat()
    .some((each) => each && !each.internal && !/^(fe80:|169\.254\.)/i.test(each.address));
}

/** What a boot waits for, as one line for the console. */
export function describeObstacle(error: unknown, isOnline = hasAddress): string {
  if (hasCode(error, ...CARD_ABSENT, 'WrongCard', 'PcscTimeout', 'PcscFailed'))
    return `waiting for the card: ${messageOf(error)}. If it is lost, boot with kbm.recover.`;
  if (hasCode(error, 'ServerUnreachable') && !isOnline())
    return 'waiting for the network: no interface has a link and an address';
  if (hasCode(error, 'ServerUnreachable', 'ServiceUnavailable'))
    return `waiting for the server: ${messageOf(error)}`;
  return `will try again, but ${explain(error)}`;
}
