import { type Random, secretsEqual } from '../common/bytes.js';
import { KbmError } from '../common/errors.js';
import {
  decryptBlock,
  encryptBlock,
  MANAGEMENT_ALGORITHMS,
  MANAGEMENT_CIPHERS,
  type ManagementKey,
} from './algorithms.js';
import { dataOf, exchange, request } from './apdu.js';
import { badCardData } from './errors.js';
import { AUTH, INS, REFERENCES } from './instructions.js';
import { generalAuthenticate } from './keys.js';
import { getManagementKeyMetadata } from './metadata.js';
import { SW } from './status.js';
import { tlv, unwrap } from './tlv.js';
import type { Transport } from './transport.js';

const ACTION = 'check the management key';
const NO_TOUCH = 0xff;

/** The mutual form, in which the card proves that it has the key too. */
export async function authenticate(transport: Transport, key: Buffer, random: Random): Promise<boolean> {
  const algorithm = (await getManagementKeyMetadata(transport))?.algorithm ?? '3des';
  const { keySize, blockSize } = MANAGEMENT_CIPHERS[algorithm];
  if (key.length !== keySize) return false;
  const step = (...fields: Buffer[]) =>
    generalAuthenticate(MANAGEMENT_ALGORITHMS[algorithm], REFERENCES.managementKey, fields);

  const offer = await request(transport, ACTION, step(tlv(AUTH.witness)));
  const witness = unwrap(offer, [AUTH.template, AUTH.witness], 'the witness');
  if (witness.length !== blockSize) throw badCardData('the witness has the wrong size');

  const challenge = random(blockSize);
  const proof = tlv(AUTH.witness, decryptBlock({ algorithm, key }, witness));
  const reply = await exchange(transport, step(proof, tlv(AUTH.challenge, challenge)));
  if (reply.status === SW.notAuthenticated) return false;
  const response = unwrap(dataOf(reply, ACTION), [AUTH.template, AUTH.response], 'the response');
  if (!secretsEqual(response, encryptBlock({ algorithm, key }, challenge))) {
    throw badCardData('it accepted the management key but could not prove that it has it');
  }
  return true;
}

export async function setManagementKey(
  transport: Transport,
  { algorithm, key }: ManagementKey,
): Promise<void> {
  const { keySize } = MANAGEMENT_CIPHERS[algorithm];
  if (key.length !== keySize) {
    throw new KbmError('BadKey', `a management key for ${algorithm} has ${keySize} bytes`);
  }
  const data = Buffer.concat([
    Buffer.of(MANAGEMENT_ALGORITHMS[algorithm]),
    tlv(REFERENCES.managementKey, key),
  ]);
  const command = { ins: INS.setManagementKey, p1: 0xff, p2: NO_TOUCH, data };
  await request(transport, 'set the management key', command);
}
