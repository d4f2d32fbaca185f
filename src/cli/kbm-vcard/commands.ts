import type { Argv } from 'yargs';
import { hasCode, KbmError, UsageError } from '../../common/errors.js';
import { closestName } from '../../common/text.js';
import { MANAGEMENT_ALGORITHMS, type ManagementAlgorithm } from '../../piv/algorithms.js';
import { connectCardFile, createCardFile, findCardFile, readCardFile } from '../../vcard/card-file.js';
import type { InsertableCard, LinkOptions } from '../../vcard/link.js';
import { DEFAULT_PROFILE, PROFILES, type Quirks } from '../../vcard/model.js';
import { isQuirk, MAX_SERIAL, QUIRK_EXAMPLES } from '../../vcard/state.js';
import { attachToQemu } from '../../vcard/usb-device.js';
import { attachToVpcd, VPCD_PORT } from '../../vcard/vpcd.js';
import { print, printJson, tell } from '../shared/output.js';
import { jsonOption } from '../shared/run.js';

const MAX_SOCKET_PATH_BYTES = 107;

const withFile = (parser: Argv) =>
  parser.positional('file', { type: 'string', demandOption: true, describe: "The card's file" });

function wholeNumber(flag: string, text: string, highest: number): number {
  const value = /^\d+$/.test(text.trim()) ? Number(text) : 0;
  if (value < 1 || value > highest)
    throw new UsageError(`--${flag} must be a whole number from 1 to ${highest}`);
  return value;
}

function quirkValue(example: unknown, text: string): unknown {
  if (Array.isArray(example)) return text.split(',');
  if (typeof example === 'number') return /^(0x)?[0-9a-f]{4}$/i.test(text) ? Number.parseInt(text, 16) : text;
  return /^(true|false)$/i.test(text) ? text.toLowerCase() === 'true' : text;
}

function parseQuirk(setting: string): [string, unknown] {
  const [, name = '', text = 'true'] = /^([^=]*)(?:=(.*))?$/s.exec(setting) ?? [];
  const names = Object.keys(QUIRK_EXAMPLES);
  if (!names.includes(name)) {
    const guess = closestName(name, names);
    const hint = guess ? `Did you mean ${guess}?` : `The quirks are ${names.join(', ')}.`;
    throw new UsageError(`there is no quirk "${name}"`, { hint });
  }
  const value = quirkValue(QUIRK_EXAMPLES[name as keyof Quirks], text);
  if (!isQuirk(value, name)) {
    throw new UsageError(`the quirk ${name} cannot be "${text}"`, {
      hint: 'A status is four hex digits, such as 6A80. A switch is true or false.',
    });
  }
  return [name, value];
}

function explainCreateFailure(error: unknown): never {
  if (hasCode(error, 'FileExists')) {
    throw new KbmError(error.code, error.message, {
      hint: 'Choose another name, or remove the old card first.',
    });
  }
  const badOption = error instanceof KbmError && ['UnknownFirmware', 'BadVirtualCard'].includes(error.code);
  throw badOption ? new UsageError(error.message, error) : error;
}

const CREATE_OPTIONS = {
  firmware: { type: 'string', default: DEFAULT_PROFILE, requiresArg: true, describe: PROFILES.join(', ') },
  serial: { type: 'string', requiresArg: true, describe: 'Serial number; random if left out' },
  'ca-dir': {
    type: 'string',
    requiresArg: true,
    describe: 'Share the test attestation CA in this directory, which is made on first use',
  },
  'hidden-serial': { type: 'boolean', describe: 'Do not tell the serial' },
  'pin-complexity': { type: 'boolean', describe: 'Refuse simple PINs (5.7)' },
  'management-algorithm': {
    type: 'string',
    choices: Object.keys(MANAGEMENT_ALGORITHMS) as ManagementAlgorithm[],
    describe: 'Algorithm of the factory management key',
  },
  quirk: {
    type: 'string',
    array: true,
    describe: 'NAME=VALUE, from docs/reference/virtual-card.md; repeatable',
  },
  json: jsonOption,
} as const;

async function sharedCa(directory: string) {
  const { openCaDirectory } = await import('../../vcard/ca-directory.js');
  return openCaDirectory(directory);
}

export const createCommand = (parser: Argv) =>
  parser.command(
    'create <file>',
    'Make a card as it leaves the factory',
    (command) =>
      withFile(command)
        .options(CREATE_OPTIONS)
        .example('$0 create card.json --firmware 5.7.4 --serial 12345678', '')
        .example('$0 create node-2.json --ca-dir test-ca', ''),
    async ({ file, json, ...flags }) => {
      const options = {
        firmware: flags.firmware,
        serial: flags.serial === undefined ? undefined : wholeNumber('serial', flags.serial, MAX_SERIAL),
        managementAlgorithm: flags.managementAlgorithm,
        hiddenSerial: flags.hiddenSerial,
        pinComplexity: flags.pinComplexity,
        ...Object.fromEntries((flags.quirk ?? []).map(parseQuirk)),
        ca: flags.caDir === undefined ? undefined : await sharedCa(flags.caDir),
      };
      const kept = await findCardFile(file, options).catch(explainCreateFailure);
      const { firmware, serial } = (
        kept ?? (await createCardFile(file, options).catch(explainCreateFailure))
      ).toJSON();
      if (json) printJson({ file, firmware, serial, changed: !kept });
      else
        tell(
          `${kept ? `Nothing changed: ${file} is already` : `Made ${file}:`} a virtual YubiKey ${firmware}, serial ${serial}.`,
        );
    },
  );

async function insertableCard(file: string): Promise<InsertableCard> {
  const { atr } = await readCardFile(file);
  return { atr, connect: () => connectCardFile(file) };
}

function untilInterrupted(messages: { attached: string; waiting: string }): LinkOptions {
  const stop = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => stop.abort());
  return { signal: stop.signal, onState: (state) => tell(messages[state]) };
}

export const attachCommand = (parser: Argv) =>
  parser.command(
    'attach <file>',
    'Put the card in a reader of pcscd, through vpcd, until interrupted',
    (command) =>
      withFile(command)
        .option('port', {
          type: 'string',
          default: String(VPCD_PORT),
          requiresArg: true,
          describe: "vpcd's port on 127.0.0.1; its second reader is on the next",
        })
        .example('$0 attach card.json', ''),
    async ({ file, ...flags }) => {
      const port = wholeNumber('port', flags.port, 65535);
      const card = await insertableCard(file);
      const link = untilInterrupted({
        attached: `Attached ${file} on port ${port}.`,
        waiting: `Waiting for pcscd, with the vsmartcard-vpcd driver, on 127.0.0.1:${port}.`,
      });
      await attachToVpcd(card, { port, ...link });
    },
  );

export const usbCommand = (parser: Argv) =>
  parser.command(
    'usb <file>',
    'Plug the card into a QEMU guest as a USB device, until interrupted',
    (command) =>
      withFile(command)
        .option('socket', {
          type: 'string',
          demandOption: true,
          requiresArg: true,
          describe: "The Unix socket on which QEMU's usb-redir device listens",
        })
        .example('$0 usb card.json --socket card.sock', ''),
    async ({ file, socket: path }) => {
      // Node would take an empty path for TCP, and some versions cut a long one short.
      if (path === '' || Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES)
        throw new UsageError(`--socket must be a path of 1 to ${MAX_SOCKET_PATH_BYTES} bytes`);
      const card = await insertableCard(file);
      const link = untilInterrupted({
        attached: `Attached ${file} to QEMU at ${path}.`,
        waiting: `Waiting for QEMU, with a usb-redir device, at ${path}.`,
      });
      await attachToQemu(card, { path, ...link });
    },
  );

export const caCommand = (parser: Argv) =>
  parser.command(
    'ca <file>',
    "Print the certificate of the card's test attestation CA",
    (command) =>
      withFile(command)
        .option('json', jsonOption)
        .example('$0 ca card.json > test-ca.pem', 'For KBMAPI_ATTESTATION_CA on a test server'),
    async ({ file, json }) => {
      const certificate = (await readCardFile(file)).attestationCa;
      if (!certificate) {
        throw new KbmError('NoAttestation', `${file} has no attestation CA`, {
          hint: 'Cards attest from firmware 4.3 on.',
        });
      }
      if (json) printJson({ certificate });
      else for (const line of certificate.trimEnd().split('\n')) print(line);
    },
  );
