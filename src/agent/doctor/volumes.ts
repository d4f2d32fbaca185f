import { parseEbox } from '../../ebox/ebox.js';
import type { Volume } from '../../volume/volume.js';
import { unlock } from '../boot/unlock.js';
import type { NodeContext } from '../context.js';
import { primaryParts } from '../keys/node-ebox.js';
import { eboxesOf, nameDamage, notEnrolled } from '../keys/volume-keys.js';
import { about, type Finding, isFailure } from './finding.js';

/** All that can be told without the PIN. `guid` is of the node's card, if that is here. */
export async function checkVolume(volume: Volume, guid: string | undefined): Promise<Finding> {
  const finding = about('volume', volume.name);
  try {
    const state = await volume.inspect();
    const [first, ...others] = eboxesOf(state);
    if (!first) throw notEnrolled(volume, state);
    const cardsOf = (ebox: Buffer) => primaryParts(parseEbox(ebox)).map((part) => part.guid);
    const cards = cardsOf(first);
    if (guid === undefined || cards.includes(guid) || others.flatMap(cardsOf).includes(guid))
      return finding.unchecked('KeyNotTested', 'it has an ebox, whose key cannot be tested without the PIN');
    // The usual advice, to recover, would retire the other node's card.
    return finding.failed(
      'WrongCard',
      `it is sealed to ${cards[0] ? `card ${cards[0]}` : 'holders only'}, and this node's card is ${guid}`,
      "If it is another node's, unplug it or leave it out of this node's volumes. If it is this node's, run 'kbmadm enroll' on it with a passphrase that opens it, or finish an interrupted 'kbmadm recover'.",
    );
  } catch (error) {
    return finding.error(nameDamage(error, volume));
  }
}

/** With `mayAskForPin`, one PIN release tests the key of each volume that is sealed to the card. */
export async function checkVolumes(
  context: NodeContext,
  volumes: Volume[],
  guid: string | undefined,
  mayAskForPin: boolean,
): Promise<Finding[]> {
  const findings = new Map<Volume, Finding>();
  for (const volume of volumes) findings.set(volume, await checkVolume(volume, guid));
  const sealed = [...findings].flatMap(([volume, finding]) => (isFailure(finding) ? [] : volume));
  if (!mayAskForPin) return [...findings.values()];
  // Only this card's policy is known, and should that have just changed, nothing waits for an operator.
  const careful = { ...context, selector: guid, approvals: undefined, useLastTry: false };
  const results = await unlock(careful, sealed, { check: true }).catch((error: unknown) =>
    sealed.map((volume) => ({ volume, outcome: 'failed' as const, error })),
  );
  for (const result of results) {
    const { ok, error } = about('volume', result.volume.name);
    findings.set(result.volume, result.outcome === 'failed' ? error(result.error) : ok('the card opens it'));
  }
  return [...findings.values()];
}
