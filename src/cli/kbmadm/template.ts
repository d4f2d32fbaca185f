import type { Argv } from 'yargs';
import { EcPrivateKey, ecFromKeyObject, type EcPublicKey, ecToKeyObject } from '../../common/crypto/ec.js';
import { hasCode, UsageError } from '../../common/errors.js';
import { writeDurably } from '../../common/files.js';
import { readPrivateKey } from '../../common/crypto/key-files.js';
import { formatSshKey } from '../../common/crypto/ssh-key.js';
import { armor } from '../../ebox/armor.js';
import { encodeTemplate, type Template } from '../../ebox/template.js';
import { print, printJson, tell } from '../shared/output.js';
import { confirm } from '../shared/prompt.js';
import { fileArgument, jsonOption, yesOption } from '../shared/run.js';
import { readTemplateFile } from '../shared/template-file.js';
import { warnIfTooLargeForZfs } from '../shared/template-size.js';
import type { GlobalFlags } from './context.js';
import { readHolders } from './template-holders.js';
import { configsAsJson, printConfigs, templateUuid } from './template-view.js';

const MAX_HOLDERS = 255;
const PUBLIC_MODE = 0o644;

interface CreateFlags extends GlobalFlags {
  required: string;
  holder: string[];
  output: string | undefined;
  yes: boolean | undefined;
  json: boolean | undefined;
}

const asJson = (template: Template) => ({ uuid: templateUuid(template), configs: configsAsJson(template) });

function parseRequired(text: string, total: number): number {
  if (total < 1 || total > MAX_HOLDERS) throw new UsageError(`a template has 1 to ${MAX_HOLDERS} holders`);
  const required = /^\d+$/.test(text) ? Number(text) : 0;
  if (required >= 1 && required <= total) return required;
  throw new UsageError(`--required must be a whole number from 1 to ${total}, the number of holders`);
}

/** False if the file has this template already. */
async function save(path: string, text: string, yes: boolean | undefined): Promise<boolean> {
  try {
    await writeDurably(path, text, { mode: PUBLIC_MODE, exclusive: true });
  } catch (error) {
    if (!hasCode(error, 'FileExists')) throw error;
    const saved = await readTemplateFile(path).catch(() => undefined);
    if (saved && armor(saved.bytes) === text) return false;
    await confirm(`Replace ${path}?`, yes);
    await writeDurably(path, text, { mode: PUBLIC_MODE });
  }
  return true;
}

async function create(flags: CreateFlags): Promise<void> {
  const required = parseRequired(flags.required, flags.holder.length);
  const parts = await readHolders(flags.holder, flags);
  const template: Template = { configs: [{ type: 'recovery', required, parts }] };
  const text = armor(encodeTemplate(template));
  if (required === 1) tell('Warning: any one holder can open every disk alone.');
  if (required === parts.length)
    tell('Warning: no holder is spare. If one key is lost, recovery is impossible.');
  await warnIfTooLargeForZfs(text);
  const output = flags.output === '-' ? undefined : flags.output;
  const changed = output !== undefined && (await save(output, text, flags.yes));
  const holders = `any ${required} of ${parts.length} holders, UUID ${templateUuid(template)}`;
  if (output !== undefined)
    tell(changed ? `Wrote ${output}: ${holders}` : `Nothing changed: ${output} already has ${holders}`);
  if (flags.json) printJson({ ...asJson(template), template: text, changed });
  else if (output === undefined) process.stdout.write(text);
}

async function show({ file, json }: { file: string; json: boolean | undefined }): Promise<void> {
  const { template } = await readTemplateFile(file);
  if (json) {
    printJson(asJson(template));
    return;
  }
  print(`Template ${templateUuid(template)}`);
  printConfigs(template);
}

/** No --yes: the old key may be the last way into a disk. */
async function makeOrKeepKey(file: string): Promise<{ publicKey: EcPublicKey; changed: boolean }> {
  const privateKey = EcPrivateKey.generate('nistp256');
  try {
    await writeDurably(file, privateKey.toKeyObject().export({ type: 'pkcs8', format: 'pem' }), {
      exclusive: true,
    });
    return { publicKey: privateKey.publicKey, changed: true };
  } catch (error) {
    if (!hasCode(error, 'FileExists')) throw error;
    const kept = await readPrivateKey(file).then(ecFromKeyObject, () => undefined);
    if (!kept) throw error;
    return { publicKey: kept, changed: false };
  }
}

async function keygen({ file, json }: { file: string; json: boolean | undefined }): Promise<void> {
  if (file === '-') throw new UsageError('a private key is written only to a file');
  const { publicKey, changed } = await makeOrKeepKey(file);
  tell(
    changed
      ? `Wrote the private key to ${file}. It has no passphrase: keep it offline.`
      : `Nothing changed: ${file} holds a key already.`,
  );
  // Also for a repeat, whose shell has just emptied the public key's file.
  const key = formatSshKey(ecToKeyObject(publicKey));
  if (json) printJson({ key, changed });
  else print(key);
}

const createOptions = (parser: Argv<GlobalFlags>) =>
  parser
    .options({
      required: {
        type: 'string',
        alias: 'n',
        demandOption: true,
        describe: 'How many holders a recovery needs',
      },
      holder: {
        type: 'string',
        array: true,
        demandOption: true,
        describe:
          "NAME=SOURCE, once for each holder. SOURCE is a key file, the JSON from 'card setup-holder', or card:SELECTOR",
      },
      output: {
        type: 'string',
        alias: 'o',
        requiresArg: true,
        describe: 'Write to this file, not to standard output',
      },
      yes: yesOption,
      json: jsonOption,
    })
    .example(
      '$0 template create -n 2 --holder holder-1=card:12345678 --holder holder-2=holder-2.json --holder ops-safe=safe.pub -o holders.tpl',
      '',
    );

export function templateCommands(parser: Argv<GlobalFlags>): Argv<GlobalFlags> {
  return parser.command('template', 'Make and read templates, which name the holders', (group) =>
    group
      .command('create', 'Make a template for any N of M holders', createOptions, (flags) => create(flags))
      .command(
        'show <file>',
        "List a template's holders",
        (command) =>
          fileArgument(command, 'file', 'The template, or - for standard input')
            .option('json', jsonOption)
            .example('$0 template show holders.tpl', ''),
        (flags) => show(flags),
      )
      .command(
        'keygen <file>',
        'Make an offline backup key, and print its public half',
        (command) =>
          fileArgument(command, 'file', 'The file for the private key. One that is there is kept')
            .option('json', jsonOption)
            .example('$0 template keygen safe.pem > safe.pub', ''),
        (flags) => keygen(flags),
      )
      .demandCommand(1, 'name a template command: create, show or keygen')
      .example('$0 template show holders.tpl', ''),
  );
}
