// A template says whom to seal to. It holds nothing secret or random, so equal contents give equal bytes.
import { KbmError } from '../common/errors.js';
import {
  type Config,
  configHeadField,
  configsProblem,
  headerField,
  partDetailsField,
  readConfigs,
  readHeader,
  readPart,
  TAG,
  type TemplatePart,
} from './config.js';
import { join, keyField, Reader } from './wire.js';

export type { TemplatePart };
export type TemplateConfig = Config<TemplatePart>;

export interface Template {
  configs: TemplateConfig[];
}

const VERSION = 1;

function readTemplatePart(reader: Reader): TemplatePart {
  const { key, ...details } = readPart(reader, () => {
    throw reader.damaged('a part holds a box');
  });
  if (!key) throw reader.damaged('a part has no public key');
  return { ...details, key };
}

/** Takes the binary form: see `dearmor`. Throws DamagedTemplate. */
export function parseTemplate(bytes: Uint8Array): Template {
  const reader = new Reader('template', bytes);
  readHeader(reader, 'template', VERSION);
  const configs = readConfigs(reader, (head, total) => ({
    ...head,
    parts: Array.from({ length: total }, () => readTemplatePart(reader)),
  }));
  return { configs };
}

/** Throws BadTemplate for one that the format cannot hold. */
export function checkTemplate({ configs }: Template): void {
  const problem = configsProblem(configs);
  if (problem) throw new KbmError('BadTemplate', `the template is not valid: ${problem}`);
}

export function encodeTemplate(template: Template): Buffer {
  checkTemplate(template);
  const configs = template.configs.map((config) => [
    configHeadField(config),
    config.parts.map((part) => [TAG.key, keyField(part.key), partDetailsField(part), TAG.end]),
  ]);
  return join([headerField('template', VERSION), configs.length, configs]);
}

/** Without the primary configurations. That can leave none, and such a template cannot be encoded. */
export function recoveryOnly({ configs }: Template): Template {
  return { configs: configs.filter(({ type }) => type === 'recovery') };
}
