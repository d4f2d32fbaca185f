import { secretsEqual } from '../common/bytes.js';
import { encryptBlock, MANAGEMENT_ALGORITHMS, MANAGEMENT_CIPHERS, nameOf } from '../piv/algorithms.js';
import { AUTH, REFERENCES } from '../piv/instructions.js';
import { SW } from '../piv/status.js';
import { type Fields, parseTlv, tlv } from '../piv/tlv.js';
import { type Chip, demand, demandManagement, demandTouch, type Handler, NO_DATA } from './chip.js';
import { supportsManagement } from './model.js';

const TOUCH_PARAMETERS = { never: 0xff, always: 0xfe, cached: 0xfd };

function encrypt({ state }: Chip, block: Buffer): Buffer {
  const { algorithm, key } = state.managementKey;
  return encryptBlock({ algorithm, key: Buffer.from(key, 'hex') }, block);
}

const blockSize = ({ state }: Chip) => MANAGEMENT_CIPHERS[state.managementKey.algorithm].blockSize;

/** The mutual form has the host decrypt a witness, and the one-way form has it encrypt a challenge. */
function begin(chip: Chip, asked: number): Buffer {
  const plain = chip.random(blockSize(chip));
  const mutual = asked === AUTH.witness;
  chip.session.expected = mutual
    ? { tag: AUTH.witness, value: plain }
    : { tag: AUTH.response, value: encrypt(chip, plain) };
  return tlv(AUTH.template, tlv(asked, mutual ? encrypt(chip, plain) : plain));
}

function finish(chip: Chip, fields: Fields): Buffer {
  const { expected } = chip.session;
  chip.session.expected = undefined;
  demand(expected && secretsEqual(fields.get(expected.tag) ?? NO_DATA, expected.value), SW.notAuthenticated);
  demandTouch(chip, chip.state.managementKey.touchPolicy);
  let reply: Buffer = NO_DATA;
  if (expected.tag === AUTH.witness) {
    const challenge = fields.get(AUTH.challenge);
    demand(challenge?.length === blockSize(chip), SW.badData);
    reply = tlv(AUTH.template, tlv(AUTH.response, encrypt(chip, challenge)));
  }
  chip.session.managementAuthenticated = true;
  return reply;
}

export function authenticateManagement(chip: Chip, algorithm: number, fields: Fields): Buffer {
  demand(algorithm === MANAGEMENT_ALGORITHMS[chip.state.managementKey.algorithm], SW.badData);
  chip.session.managementAuthenticated = false;
  const asked = [AUTH.witness, AUTH.challenge].find((tag) => fields.get(tag)?.length === 0);
  return asked ? begin(chip, asked) : finish(chip, fields);
}

export const setManagementKey: Handler = (chip, { p1, p2, data }) => {
  demandManagement(chip);
  const touchPolicy = nameOf(TOUCH_PARAMETERS, p2);
  demand(p1 === 0xff && touchPolicy, SW.badParameters);
  const algorithm = nameOf(MANAGEMENT_ALGORITHMS, data[0]);
  demand(algorithm && supportsManagement(chip.model, algorithm), SW.badData);
  const key = parseTlv(data.subarray(1), 'the command').get(REFERENCES.managementKey);
  demand(key?.length === MANAGEMENT_CIPHERS[algorithm].keySize, SW.badData);
  chip.state.managementKey = { algorithm, key: key.toString('hex'), touchPolicy };
  return NO_DATA;
};
