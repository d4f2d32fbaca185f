import { atLeast } from '../piv/firmware.js';
import { APPLETS, INS, MANAGEMENT_GET_INFO, OTP_GET_SERIAL } from '../piv/instructions.js';
import { SW } from '../piv/status.js';
import { type Chip, demand, type Handler, newSession, type Request, since } from './chip.js';
import { getData, putData } from './data-commands.js';
import * as info from './info-commands.js';
import * as keys from './key-commands.js';
import { setManagementKey } from './management-commands.js';
import * as pins from './pin-commands.js';

interface Applet {
  aid: Buffer;
  greeting(chip: Chip): Buffer;
  handlers: Record<number, Handler>;
}

const SHORTEST_AID = 5;
const SELECT_BY_NAME = 0x04;
const OTP_GET_STATUS = 0x03;

const PIV: Applet = {
  aid: APPLETS.piv,
  greeting: () => Buffer.from('61114f0600001000010079074f05a000000308', 'hex'),
  handlers: {
    [INS.verify]: pins.verify,
    [INS.changeReference]: pins.changeReference,
    [INS.resetRetryCounter]: pins.resetRetryCounter,
    [INS.setRetries]: pins.setRetries,
    [INS.reset]: pins.reset,
    [INS.generateKey]: keys.generateKey,
    [INS.importKey]: keys.importKey,
    [INS.moveKey]: since(5, 7, keys.moveKey),
    [INS.generalAuthenticate]: keys.generalAuthenticate,
    [INS.attest]: since(4, 3, keys.attest),
    [INS.setManagementKey]: setManagementKey,
    [INS.getData]: getData,
    [INS.putData]: putData,
    [INS.getMetadata]: since(5, 3, info.getMetadata),
    [INS.getSerial]: since(5, 0, info.getSerial),
    [INS.getVersion]: info.getVersion,
  },
};

const OTP: Applet = {
  aid: Buffer.concat([APPLETS.otp, Buffer.of(1)]),
  greeting: info.otpGreeting,
  handlers: { [OTP_GET_SERIAL.ins]: info.otpSerial, [OTP_GET_STATUS]: info.otpStatus },
};

const MANAGEMENT: Applet = {
  aid: APPLETS.management,
  greeting: info.managementGreeting,
  handlers: { [MANAGEMENT_GET_INFO.ins]: since(4, 1, info.getDeviceInfo) },
};

function findApplet({ model }: Chip, name: Buffer): Applet | undefined {
  const refusesOtp = atLeast(model.firmware, 5) && !atLeast(model.firmware, 5, 3);
  const applets = refusesOtp ? [PIV, MANAGEMENT] : [PIV, OTP, MANAGEMENT];
  return applets.find(({ aid }) => name.length >= SHORTEST_AID && aid.subarray(0, name.length).equals(name));
}

/** Hands each command to the selected applet. After a reset there is none. */
export class Applets {
  readonly #chip: Chip;
  #selected: Applet | undefined;

  constructor(chip: Chip) {
    this.#chip = chip;
  }

  async handle(request: Request): Promise<Buffer> {
    const chip = this.#chip;
    try {
      if (request.ins === INS.select) return this.#select(request);
      const handler = this.#selected?.handlers[request.ins];
      demand(handler, SW.unknownInstruction);
      return await handler(chip, request);
    } finally {
      const verifiesPin = request.ins === INS.verify && request.data.length > 0;
      if (chip.quirks.strictPinAlways && !verifiesPin) chip.session.pinFresh = false;
    }
  }

  #select({ p1, data }: Request): Buffer {
    const chip = this.#chip;
    const applet = p1 === SELECT_BY_NAME ? findApplet(chip, data) : undefined;
    const isSeries5 = atLeast(chip.model.firmware, 5);
    demand(applet ?? !isSeries5, SW.notFound);
    const again = applet === PIV && this.#selected === PIV;
    const { pinVerified, managementAuthenticated } = chip.session;
    chip.session = {
      ...newSession(),
      pinVerified: again && isSeries5 && pinVerified,
      managementAuthenticated: again && chip.quirks.reselectKeepsManagement && managementAuthenticated,
    };
    this.#selected = applet;
    demand(applet, SW.notFound);
    return applet.greeting(chip);
  }
}
