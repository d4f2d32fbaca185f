// The values of `template create --holder NAME=SOURCE`.
import type { KeyObject } from 'node:crypto';
import { describeHolderCard } from '../../agent/recovery/holder.js';
import { sha256 } from '../../common/bytes.js';
import { ecFromKeyObject, type EcPublicKey } from '../../common/crypto/ec.js';
import { KbmError, messageOf, UsageError } from '../../common/errors.js';
import { readInput } from '../../common/files.js';
import { isRecord, parseEditedJson } from '../../common/json.js';
import { parseEitherKey } from '../../common/crypto/key-files.js';
import { parseSshKey } from '../../common/crypto/ssh-key.js';
import { decodeText, decodeUnicode, requireLegible } from '../../common/text.js';
import { DEFAULT_SLOT, type TemplatePart } from '../../ebox/config.js';
import { identifyFile } from '../../ebox/identify.js';
import { normalizeGuid } from '../../protocol/identifiers.js';
import { askPassphrase } from '../shared/prompt.js';
import { type GlobalFlags, holderContext } from './context.js';

const CARD_PREFIX = 'card:';

const badArgument = (argument: string) => new UsageError(`--holder takes NAME=SOURCE, not "${argument}"`);

/** The name may be left out where the source has one. */
function splitArgument(argument: string): { given: string | undefined; source: string } {
  const at = argument.indexOf('=');
  const source = argument.slice(at + 1);
  if (!source) throw badArgument(argument);
  return { given: at < 0 ? undefined : argument.slice(0, at), source };
}

function holderKey(key: KeyObject, source: string): EcPublicKey {
  const ec = ecFromKeyObject(key);
  if (ec) return ec;
  throw new KbmError(
    'BadKey',
    `${source} holds an ${String(key.asymmetricKeyType)} key, which cannot open an ebox`,
    {
      hint: "Use a P-256, P-384 or P-521 key. 'kbmadm template keygen' makes one.",
    },
  );
}

function readSlot(slot: unknown): number {
  if (typeof slot === 'number') return slot;
  if (typeof slot === 'string' && /^(0x)?[0-9a-f]{2}$/i.test(slot)) return parseInt(slot, 16);
  throw new Error('"slot" is not a slot such as "9d"');
}

function fromCardDescription(description: unknown, source: string): TemplatePart {
  try {
    const { guid: guidText, name, slot, key, cak } = isRecord(description) ? description : {};
    const guid = typeof guidText === 'string' ? normalizeGuid(guidText) : undefined;
    if (!guid) throw new Error('"guid" is not 32 hex digits');
    if (typeof key !== 'string') throw new Error('"key" is not an SSH public key');
    return {
      guid,
      name: typeof name === 'string' ? name : undefined,
      slot: readSlot(slot ?? DEFAULT_SLOT),
      key: holderKey(parseSshKey(key), '"key"'),
      cak: typeof cak === 'string' ? parseSshKey(cak) : undefined,
    };
  } catch (cause) {
    throw new KbmError('BadHolder', `${source} does not describe a holder's card: ${messageOf(cause)}`, {
      hint: "Give what 'kbmadm card setup-holder --json' printed.",
      cause,
    });
  }
}

async function fromFile(path: string): Promise<TemplatePart> {
  const input = await readInput(path);
  const actual = identifyFile(input);
  if (actual === 'a template' || actual === 'an ebox') {
    throw new KbmError('BadKey', `${path} is not one holder's file: it is ${actual}`, {
      hint: "Give a key file, or what 'kbmadm card setup-holder' printed. 'kbmctl recovery add' takes a template.",
    });
  }
  const text = decodeUnicode(input);
  // It often arrives by chat, in a code fence or under a line of text.
  const start = text.search(/^[ \t`]*\{/m);
  if (start >= 0) {
    const json = text.slice(text.indexOf('{', start), text.lastIndexOf('}') + 1);
    return fromCardDescription(parseEditedJson(json, path), path);
  }
  const key = holderKey(await parseEitherKey(decodeText(input), path, askPassphrase), path);
  // The format wants a GUID even without a card. This one keeps the template, and so its UUID, repeatable.
  return { guid: sha256(key.point).toString('hex', 0, 16).toUpperCase(), slot: DEFAULT_SLOT, key };
}

async function fromCard(source: string, flags: GlobalFlags): Promise<TemplatePart> {
  const context = await holderContext(flags, source.slice(CARD_PREFIX.length) || undefined);
  return fromCardDescription(await describeHolderCard(context), source);
}

/** What two holders must not share: one person would count twice, or two be mistaken for each other. */
const DISTINCT: Record<string, (part: TemplatePart) => string | undefined> = {
  name: ({ name }) => name?.normalize('NFKC').toLowerCase(),
  // X alone: whoever has a private key also has the one for the opposite point.
  key: ({ key: { point } }) => point.toString('hex', 1, (point.length + 1) / 2),
  card: ({ guid }) => guid,
};

export async function readHolders(holders: string[], flags: GlobalFlags): Promise<TemplatePart[]> {
  const parts: TemplatePart[] = [];
  for (const argument of holders) {
    const { given, source } = splitArgument(argument);
    const found = source.startsWith(CARD_PREFIX) ? fromCard(source, flags) : fromFile(source);
    const part = await found;
    const name = (given ?? part.name)?.trim();
    if (!name) throw badArgument(argument);
    part.name = requireLegible(name, `the name in ${source}`);
    for (const [what, valueOf] of Object.entries(DISTINCT)) {
      const twin = parts.find((earlier) => valueOf(earlier) === valueOf(part));
      if (!twin) continue;
      throw new KbmError(
        'DuplicateHolder',
        `holders "${String(twin.name)}" and "${name}" have the same ${what}`,
        {
          hint: `Give each holder a ${what} of their own.`,
        },
      );
    }
    parts.push(part);
  }
  return parts;
}
