import { readCertificates } from '../../common/crypto/certificate-files.js';
import { KbmError } from '../../common/errors.js';
import { printJson, printTable } from '../shared/output.js';
import { fileArgument, jsonOption } from '../shared/run.js';
import { command } from './command.js';

async function readOneCertificate(path: string): Promise<Buffer> {
  const [certificate, ...others] = await readCertificates(path);
  if (certificate && others.length === 0) return certificate.raw;
  throw new KbmError('BadCertificate', `${path} holds more than one certificate`, {
    hint: 'Give the slot certificate and the F9 certificate in a file each, and their CAs with --attestation-ca.',
  });
}

const verify = command({
  usage: 'verify <slot> <f9>',
  describe: 'Check, without a server, that a key was made on a genuine card',
  example: 'attestation verify 9a.pem f9.pem --attestation-ca yubico-cas.pem',
  options: (parser) =>
    fileArgument(
      fileArgument(parser, 'slot', "The slot's attestation certificate"),
      'f9',
      "The card's F9 certificate",
    ).options({
      'attestation-ca': {
        type: 'string',
        array: true,
        demandOption: true,
        requiresArg: true,
        describe: 'A file of trusted CAs; may be repeated',
      },
      json: jsonOption,
    }),
  async run(argv) {
    const pair = { slot: await readOneCertificate(argv.slot), f9: await readOneCertificate(argv.f9) };
    const authorities = (await Promise.all(argv.attestationCa.map(readCertificates))).flat();
    const { verifyAttestation } = await import('../../protocol/attestation.js');
    const { serial, firmware, slot, pinPolicy, touchPolicy, caNames } = verifyAttestation(pair, authorities);
    if (argv.json) {
      printJson({ serial, firmware, slot, pinPolicy, touchPolicy }, 0);
      return;
    }
    printTable([
      ['Serial', String(serial ?? 'not attested')],
      ['Firmware', firmware],
      ['Slot', slot],
      ['PIN policy', pinPolicy],
      ['Touch policy', touchPolicy],
      ...caNames.map((name) => ['Trusted CA', name]),
    ]);
  },
});

export const attestationCommands = [verify];
