import { KbmError } from '../../common/errors.js';
import { inputName, readInput } from '../../common/files.js';
import { dearmor, MAX_ARMORED_BYTES } from '../../ebox/armor.js';
import { parseTemplate, type Template } from '../../ebox/template.js';
import { identifyFile } from '../../ebox/identify.js';

const HINTS = {
  holder:
    "A template names all the holders. Make one with 'kbmadm template create --required N --holder NAME=FILE ...'.",
  ebox: "'kbmadm ebox show' reads it. 'kbmadm template create' makes a template.",
};

/** A wrong file, such as a private key, is refused here for what it is, and so never sent anywhere. */
export async function readTemplateFile(path: string): Promise<{ template: Template; bytes: Buffer }> {
  const input = await readInput(path, MAX_ARMORED_BYTES);
  try {
    const bytes = dearmor(input);
    return { template: parseTemplate(bytes), bytes };
  } catch (error) {
    const actual = identifyFile(input);
    if (!actual || !(error instanceof KbmError)) throw error;
    throw new KbmError(error.code, `${inputName(path)} is not a template: it is ${actual}`, {
      hint: actual === 'an ebox' ? HINTS.ebox : HINTS.holder,
    });
  }
}
