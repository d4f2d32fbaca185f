import { envelopeTag } from '../piv/data.js';
import { DATA } from '../piv/instructions.js';
import { OBJECTS } from '../piv/objects.js';
import { SW } from '../piv/status.js';
import { type Fields, parseTlv, tlv } from '../piv/tlv.js';
import { demand, demandManagement, type Handler, NO_DATA, type Request } from './chip.js';

const MAX_OBJECT_BYTES = 3052;
const STORAGE_BYTES = 51_200;

/** Fingerprints, facial image and iris, beside the printed information. */
const NEEDS_PIN = [0x5fc103, 0x5fc108, 0x5fc121, OBJECTS.printedInformation];

/** The applet's id, and "the PIV PIN is the only PIN". */
const DISCOVERY = '4f0ba0000003080000100001005f2f024000';

function addressed({ p1, p2, data }: Request): { id: number; fields: Fields } {
  demand(p1 === 0x3f && p2 === 0xff, SW.badParameters);
  const fields = parseTlv(data, 'the command');
  const id = fields.get(DATA.id);
  demand(id && id.length >= 1 && id.length <= 3, SW.badData);
  return { id: id.readUIntBE(0, id.length), fields };
}

export const getData: Handler = ({ state, session, quirks }, request) => {
  const { id } = addressed(request);
  const contents = id === OBJECTS.discovery ? DISCOVERY : state.objects[id.toString(16)];
  const readable = session.pinVerified || !NEEDS_PIN.includes(id);
  demand(readable, contents ? SW.notAuthenticated : quirks.absentProtectedStatus);
  demand(contents, SW.notFound);
  return tlv(envelopeTag(id), Buffer.from(contents, 'hex'));
};

export const putData: Handler = (chip, request) => {
  demandManagement(chip);
  const { id, fields } = addressed(request);
  const contents = fields.get(DATA.contents);
  demand(contents && id >> 16 === 0x5f, SW.badData);
  demand(contents.length <= MAX_OBJECT_BYTES, SW.storageFull);
  const written = { ...chip.state.objects, [id.toString(16)]: contents.toString('hex') };
  const kept = Object.entries(written).filter(([, hex]) => hex !== '');
  demand(kept.reduce((sum, [, hex]) => sum + hex.length / 2, 0) <= STORAGE_BYTES, SW.storageFull);
  chip.state.objects = Object.fromEntries(kept);
  return NO_DATA;
};
