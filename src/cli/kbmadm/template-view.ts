import { ecToKeyObject } from '../../common/crypto/ec.js';
import { formatSshKey, sshFingerprint } from '../../common/crypto/ssh-key.js';
import { encodeTemplate, type Template } from '../../ebox/template.js';
import { configurationIds } from '../../protocol/identifiers.js';
import { print, printTable } from '../shared/output.js';

const slotText = (slot: number) => slot.toString(16).padStart(2, '0');

export const templateUuid = (template: Template) => configurationIds(encodeTemplate(template)).uuid;

export function configsAsJson({ configs }: Template) {
  return configs.map(({ type, required, parts }) => ({
    type,
    required,
    parts: parts.map(({ guid, slot, name, key }) => ({
      guid,
      slot: slotText(slot),
      name: name ?? null,
      key: formatSshKey(ecToKeyObject(key)),
    })),
  }));
}

export function printConfigs({ configs }: Template): void {
  for (const { type, required, parts } of configs) {
    print();
    print(type === 'primary' ? 'Primary' : `Recovery: any ${required} of ${parts.length}`);
    const rows = parts.map(({ guid, slot, name, key }, index) => [
      String(index + 1),
      name ?? '-',
      guid,
      slotText(slot),
      sshFingerprint(ecToKeyObject(key)),
    ]);
    printTable([['PART', 'NAME', 'GUID', 'SLOT', 'KEY'], ...rows], (line) => print(`  ${line ?? ''}`));
  }
}
