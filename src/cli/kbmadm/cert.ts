import type { Argv } from 'yargs';
import type { Outputs } from '../../agent/certificate/files.js';
import type { NodeSettings } from '../../agent/host/settings.js';
import { UsageError } from '../../common/errors.js';
import { readText } from '../../common/files.js';
import { formatPem, parsePem } from '../../common/crypto/pem.js';
import { print, printJson, tell } from '../shared/output.js';
import { askSecret, confirm } from '../shared/prompt.js';
import { jsonOption, yesOption } from '../shared/run.js';
import { type GlobalFlags, type Node, openNode } from './context.js';

interface OutputFlags {
  pem: string | undefined;
  pkcs12: string | undefined;
  'password-file': string | undefined;
  yes: boolean | undefined;
}

const file = (describe: string) => ({ type: 'string', requiresArg: true, describe }) as const;

/** The files that the flags name, or else those that kbmd keeps. */
async function chooseOutputs(flags: OutputFlags, settings: NodeSettings): Promise<Outputs> {
  const { checkedPassword, holdsSomethingElse, readPassword } = await import(
    '../../agent/certificate/files.js'
  );
  const isNamed = (flags.pem ?? flags.pkcs12) !== undefined;
  const { pem, pkcs12 } = isNamed
    ? flags
    : { pem: settings.certificatePem, pkcs12: settings.certificatePkcs12 };
  const paths = [pem, pkcs12].filter((path) => path !== undefined);
  if (paths.length === 0 || paths.some((path) => ['', '-'].includes(path)))
    throw new UsageError('name a file for the key and certificate with --pem or --pkcs12');
  if (pem === pkcs12) throw new UsageError('PEM and PKCS#12 cannot go in the same file');
  for (const path of paths) {
    if (await holdsSomethingElse(path))
      await confirm(`${path} holds something other than a node certificate. Replace it?`, flags.yes);
  }
  const outputs = { pem, groupReadable: settings.certificateGroupReadable };
  if (pkcs12 === undefined) return outputs;
  const passwordFile = flags['password-file'] ?? settings.certificatePasswordFile;
  const password =
    passwordFile === undefined
      ? checkedPassword(await askSecret(`a password for ${pkcs12}`, 'KBM_PKCS12_PASSWORD'), 'the password')
      : await readPassword(passwordFile);
  return { ...outputs, pkcs12: { path: pkcs12, password } };
}

async function certifyOwnKey({ context, settings, volumes }: Node, csrFile: string) {
  const { renewalProof, requestCertificate } = await import('../../agent/certificate/obtain.js');
  // The file may hold the private key too, which must not leave the node.
  const csr = parsePem(await readText(csrFile))
    .filter(({ label }) => label.endsWith('CERTIFICATE REQUEST'))
    .map(({ label, der }) => formatPem(label, der))
    .join('');
  const renews = await renewalProof(settings.certificatePem, csr);
  return requestCertificate(context, await volumes(), { csr, renews });
}

async function certifyNewKey({ context, settings, volumes }: Node, flags: OutputFlags) {
  const { obtainCertificate } = await import('../../agent/certificate/obtain.js');
  const outputs = await chooseOutputs(flags, settings);
  return obtainCertificate(context, await volumes(), outputs, settings.certificatePem ?? outputs.pem);
}

/** What an operator needs in order to vouch, from the node itself and not from the server. */
async function identify({ context, volumes }: Node, json: boolean | undefined): Promise<void> {
  const { nodeCard } = await import('../../agent/certificate/obtain.js');
  const { guid, signer } = await nodeCard(context, await volumes());
  const seen = { guid, cn_uuid: await context.nodeUuid(), fingerprint: signer.keyId };
  if (json) printJson(seen);
  else print(Object.values(seen).join(' '));
}

export function certCommand(parser: Argv<GlobalFlags>): void {
  parser.command(
    'cert',
    'Get a client certificate that names this node, for mutual TLS',
    (command) =>
      command
        .options({
          pem: file('Write the certificate, its chain and a new key to this file [KBM_CERTIFICATE_PEM]'),
          pkcs12: file('Write them as PKCS#12 [KBM_CERTIFICATE_PKCS12]'),
          'password-file': file(
            'Holds the password for PKCS#12. Without it: KBM_PKCS12_PASSWORD, or a prompt',
          ),
          csr: {
            ...file('Certify the key of this request instead, and print the certificate and its chain'),
            conflicts: ['pem', 'pkcs12', 'password-file'],
          },
          identify: {
            type: 'boolean',
            conflicts: ['pem', 'pkcs12', 'csr'],
            describe:
              "Only print the card's GUID, the node's UUID and the 9e key, for an operator to vouch for",
          },
          yes: yesOption,
          json: jsonOption,
        })
        .example('$0 cert --pem /run/kbm/node.pem', '')
        .example('$0 cert --pkcs12 node.p12 --password-file password', ''),
    async (flags) => {
      const node = await openNode(flags);
      if (flags.identify) return identify(node, flags.json);
      const issued = await (flags.csr === undefined
        ? certifyNewKey(node, flags)
        : certifyOwnKey(node, flags.csr));
      tell(`Certified as ${issued.name} until ${issued.expires}`);
      if (flags.json) printJson({ ...issued, changed: true });
      else if (flags.csr !== undefined)
        for (const line of [issued.certificate, ...issued.chain].join('').trimEnd().split('\n')) print(line);
    },
  );
}
