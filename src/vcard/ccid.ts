// The messages of a USB smart card reader: CCID 1.1, section 6.
import type { Transport } from '../piv/transport.js';
import type { InsertableCard } from './link.js';

const HEADER_BYTES = 10;
/** Room for the longest APDU, so that a host never has to chain messages. */
export const MAX_MESSAGE_BYTES = HEADER_BYTES + 65544;

const COMMAND = {
  setParameters: 0x61,
  powerOn: 0x62,
  powerOff: 0x63,
  getSlotStatus: 0x65,
  escape: 0x6b,
  getParameters: 0x6c,
  resetParameters: 0x6d,
  transferBlock: 0x6f,
} as const;
const REPLY = { dataBlock: 0x80, slotStatus: 0x81, parameters: 0x82, escape: 0x83 } as const;
/** Even a refusal has the type that goes with its command. Those left out get a slot status. */
const REPLY_TYPES: Record<number, number> = {
  [COMMAND.powerOn]: REPLY.dataBlock,
  [COMMAND.transferBlock]: REPLY.dataBlock,
  [COMMAND.setParameters]: REPLY.parameters,
  [COMMAND.getParameters]: REPLY.parameters,
  [COMMAND.resetParameters]: REPLY.parameters,
  [COMMAND.escape]: REPLY.escape,
};

const CARD = { active: 0, inactive: 1, absent: 2 } as const;
const FAILED = 0x40;
/** A small number is the offset of the field at fault. */
const ERROR = { unsupported: 0, badLength: 1, badSlot: 5, badLevel: 8, cardMute: 0xfe } as const;
const NO_DATA = Buffer.alloc(0);

type Outcome = { data: Buffer } | { error: number };

/** Whether more of this message is due. One that claims to be too long is not waited for. */
export function isPartial(message: Buffer): boolean {
  if (message.length < HEADER_BYTES) return true;
  const claimed = HEADER_BYTES + message.readUInt32LE(1);
  return message.length < claimed && claimed <= MAX_MESSAGE_BYTES;
}

/** A reader with one slot, whose card never leaves. It exchanges whole APDUs. */
export class CcidReader {
  readonly #card: InsertableCard;
  #powered = false;
  #transport: Transport | undefined;

  constructor(card: InsertableCard) {
    this.#card = card;
  }

  /** Undefined for less than a header, which has no sequence number to answer to. */
  async answer(message: Buffer): Promise<Buffer | undefined> {
    if (message.length < HEADER_BYTES) return undefined;
    const [slot, sequence] = [message.readUInt8(5), message.readUInt8(6)];
    const outcome = slot === 0 ? await this.#run(message) : { error: ERROR.badSlot };
    const card = slot !== 0 ? CARD.absent : this.#powered ? CARD.active : CARD.inactive;
    const [status, error, data] =
      'error' in outcome ? [card | FAILED, outcome.error, NO_DATA] : [card, 0, outcome.data];
    const type = REPLY_TYPES[message.readUInt8(0)] ?? REPLY.slotStatus;
    const header = Buffer.of(type, 0, 0, 0, 0, slot, sequence, status, error, 0);
    header.writeUInt32LE(data.length, 1);
    return Buffer.concat([header, data]);
  }

  /** The card forgets its session, and its file is free for others. */
  async powerOff(): Promise<void> {
    await this.#transport?.close();
    this.#transport = undefined;
    this.#powered = false;
  }

  async #run(message: Buffer): Promise<Outcome> {
    const data = message.subarray(HEADER_BYTES);
    if (data.length !== message.readUInt32LE(1) || message.length > MAX_MESSAGE_BYTES)
      return { error: ERROR.badLength };
    switch (message[0]) {
      case COMMAND.powerOn:
        await this.powerOff();
        this.#powered = true;
        return { data: this.#card.atr };
      case COMMAND.powerOff:
        await this.powerOff();
        return { data: NO_DATA };
      case COMMAND.getSlotStatus:
        return { data: NO_DATA };
      case COMMAND.transferBlock:
        if (!this.#powered) return { error: ERROR.cardMute };
        if (message.readUInt16LE(8) !== 0) return { error: ERROR.badLevel };
        this.#transport ??= await this.#card.connect();
        return { data: await this.#transport.transmit(data) };
      default:
        return { error: ERROR.unsupported };
    }
  }
}
