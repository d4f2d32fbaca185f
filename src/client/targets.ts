import { KbmError } from '../common/errors.js';
import { printable } from '../common/text.js';
import { normalizeGuid, normalizeUuid } from '../protocol/identifiers.js';
import { normalizeOperatorName } from '../protocol/roles.js';

export type Query = Record<string, string | number | boolean | undefined>;

function refuse(text: string, what: string): never {
  throw new KbmError('InvalidArgument', `"${printable(text.slice(0, 80))}" is not ${what}`);
}

// Identifiers are checked and not escaped: ".." would survive escaping and name another route.
export const checkedGuid = (text: string) => normalizeGuid(text) ?? refuse(text, 'a GUID of 32 hex digits');
export const checkedUuid = (text: string) => normalizeUuid(text) ?? refuse(text, 'a UUID');

export const cardPath = (guid: string) => `/pivtokens/${checkedGuid(guid)}`;
export const tokensPath = (guid: string) => `${cardPath(guid)}/recovery-tokens`;
export const tokenPath = (guid: string, uuid: string) => `${tokensPath(guid)}/${checkedUuid(uuid)}`;
export const configurationPath = (uuid: string) => `/recovery_configs/${checkedUuid(uuid)}`;
export const operatorPath = (name: string) =>
  `/operators/${normalizeOperatorName(name) ?? refuse(name, "an operator's name")}`;

export function withQuery(path: string, query: Query): string {
  const given = Object.entries(query).filter(([, value]) => value !== undefined);
  const search = new URLSearchParams(given.map(([name, value]): [string, string] => [name, String(value)]));
  return given.length > 0 ? `${path}?${search.toString()}` : path;
}
