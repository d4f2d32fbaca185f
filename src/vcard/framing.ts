import { hasCode } from '../common/errors.js';
import { CHAINED, MORE_DATA } from '../piv/apdu.js';
import { atLeast } from '../piv/firmware.js';
import { INS } from '../piv/instructions.js';
import { statusBytes, SW } from '../piv/status.js';
import { Applets } from './applets.js';
import { type Chip, demand, NO_DATA, Refusal, type Request } from './chip.js';

const SHORT_REPLY_BYTES = 256;

export interface Apdu extends Request {
  cla: number;
  extended: boolean;
}

/** Takes the short and the extended form. Le is checked for size and then ignored. */
export function parseApdu(bytes: Buffer): Apdu {
  demand(bytes.length >= 4, SW.wrongLength);
  const [cla = 0, ins = 0, p1 = 0, p2 = 0] = bytes;
  const body = bytes.subarray(4);
  const extended = body.length >= 3 && body[0] === 0;
  const start = extended ? 3 : 1;
  if (body.length <= start) return { cla, ins, p1, p2, extended, data: NO_DATA };
  const end = start + (extended ? body.readUInt16BE(1) : body.readUInt8(0));
  demand(body.length === end || body.length === end + (extended ? 2 : 1), SW.wrongLength);
  return { cla, ins, p1, p2, extended, data: body.subarray(start, end) };
}

/** A card from power-on to reset: it joins chained commands and cuts long replies. */
export class PoweredCard {
  readonly #applets: Applets;
  readonly #maxCommandBytes: number;
  #chain: Apdu | undefined;
  #unsent: Buffer = NO_DATA;

  constructor(chip: Chip) {
    this.#applets = new Applets(chip);
    this.#maxCommandBytes = atLeast(chip.model.firmware, 4, 3) ? 3072 : 2048;
  }

  async answer(command: Buffer): Promise<Buffer> {
    const [chain, unsent] = [this.#chain, this.#unsent];
    this.#chain = undefined;
    this.#unsent = NO_DATA;
    try {
      const apdu = parseApdu(command);
      demand(apdu.cla === 0 || apdu.cla === CHAINED, SW.unknownClass);
      if (apdu.ins !== INS.getResponse) return this.#send(await this.#run(apdu, chain), apdu);
      demand(unsent.length > 0, SW.badData);
      return this.#send(unsent, apdu);
    } catch (error) {
      if (error instanceof Refusal) return statusBytes(error.status);
      if (hasCode(error, 'BadCardData')) return statusBytes(SW.badData);
      throw error;
    }
  }

  async #run(apdu: Apdu, chain: Apdu | undefined): Promise<Buffer> {
    const continues = chain?.ins === apdu.ins && chain.p1 === apdu.p1 && chain.p2 === apdu.p2;
    const whole = { ...apdu, data: Buffer.concat([continues ? chain.data : NO_DATA, apdu.data]) };
    demand(whole.data.length <= this.#maxCommandBytes, SW.wrongLength);
    if (apdu.cla !== CHAINED) return this.#applets.handle(whole);
    this.#chain = whole;
    return NO_DATA;
  }

  #send(data: Buffer, { extended }: Apdu): Buffer {
    const size = extended ? data.length : SHORT_REPLY_BYTES;
    this.#unsent = data.subarray(size);
    const left = this.#unsent.length;
    const status = left === 0 ? SW.ok : (MORE_DATA << 8) | (left < SHORT_REPLY_BYTES ? left : 0);
    return Buffer.concat([data.subarray(0, size), statusBytes(status)]);
  }
}
